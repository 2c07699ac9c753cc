package config

import (
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

const sample = "\ufeff# the servers\r\n\r\n a\tlocalhost\u00a010001 \r\n// second\nB [::1] 10002 7000"

func TestParse(t *testing.T) {
	want := []Server{{"A", "localhost", 10001, 12001}, {"B", "::1", 10002, 7000}}
	if got, err := Parse([]byte(sample), program.Encoding{}, false); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := Parse([]byte("A\nb anything at all"), program.Encoding{}, true); err != nil || !slices.Equal(Branches(got), []string{"A", "B"}) {
		t.Errorf("names only: %v, %v", got, err)
	}
	for text, want := range map[string]string{
		"":                                "lists no server",
		"A\x00 \x00h\x00 \x001\x00":       "line 1: it has zero bytes",
		"# caf\xe9\nA\xa0localhost 1":     "line 2: it is not UTF-8: save it as UTF-8, or name its encoding with --encoding",
		"A localhost":                     "line 1: it has 2 words",
		"A localhost 1\n\nB localhost 0":  `line 3: bad port "0"`,
		"A localhost 65000":               "route port would be 67000",
		"A http://host 1":                 "bad host",
		"A.1 localhost 1":                 "bad branch name",
		"A localhost 1\na other 2":        "duplicate branch A, also on line 1",
		"A localhost 1\nB 127.0.0.1 2001": "duplicate address 127.0.0.1:2001",
		"A " + strings.Repeat("h", 1<<13): "over a limit",
	} {
		if _, err := Parse([]byte(text), program.Encoding{}, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: %v, want an error with %q", text, err, want)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("\xff\xfeA\x00 \x00h\x00 \x001\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		fuzztest.Proportionate(t, data, func() {
			servers, err := Parse(data, program.Encoding{}, false)
			if err != nil && safe.Text(err.Error()) != err.Error() || err == nil && servers[0].RoutePort == 0 {
				t.Fatalf("got %v, %q", servers, err)
			}
		})
	})
}
