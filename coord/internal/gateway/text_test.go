package gateway

import (
	"testing"

	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

func FuzzWholeText(f *testing.F) {
	f.Add([]byte("BEGIN ONCE k\r\nDEPOSIT A.x 1\nSET B.y z\nSCAN A.\nCOMMIT"))
	f.Fuzz(func(t *testing.T, text []byte) {
		fuzztest.Proportionate(t, text, func() {
			request, err := parseWhole(text)
			for i := 0; err == nil && i < len(request.Ops); i++ {
				if request.Ops[i].Check() != nil {
					t.Fatalf("it accepted %+v", request.Ops[i])
				}
			}
		})
	})
}
