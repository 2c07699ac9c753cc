package e2e

import (
	"syscall"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestChecksSayWhatTheyHaveNotSeen(t *testing.T) {
	t.Parallel()
	c := up(t)
	// One round uses three of the five branches at most.
	short := c.txbus(t, "verify", "--duration", "1ns")
	short.Succeeds()
	matchesAll(t, short.Stderr.String(), `^no write has committed on branch [A-E], [A-E]`)

	early := c.txbus(t, "bench", "--accounts", "2", "--clients", "1", "--warmup", "1h")
	harness.Eventually(t, "a transfer", func() bool {
		result, _ := c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Scan("A.bench-", "", 1)}})
		return len(result.Values) > 0 && len(result.Values[0].Entries) > 0 && result.Values[0].Entries[0].Balance != bench.Opening
	})
	early.Signal(syscall.SIGINT)
	early.Refuses("nothing was measured")
}
