package bench

import (
	"context"
	"strings"
	"testing"
)

func TestSummaryClaimsOnlyWhatIsKnown(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	lost := func(context.Context, Job) (Outcome, int, error) {
		stop()
		return Unknown, 0, nil
	}
	r, err := Run(ctx, Load{Clients: 1, Accounts: 10, Duration: 1 << 40}, 1, lost, func(Period) {})
	if err != nil {
		t.Fatal(err)
	}
	if got := r.Summary(); !strings.Contains(got, "\n8 of 10 balances match") || strings.Contains(got, "p50") {
		t.Errorf("after one transfer of unknown outcome: %s", got)
	}
	if got := r.Brief(); strings.Contains(got, "0.00") {
		t.Errorf("a latency with no commit: %s", got)
	}
}
