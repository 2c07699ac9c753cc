package e2e

import (
	"math"
	"regexp"
	"slices"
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
	c.hasKeys(t, "A.")
	c.hasKeys(t, "B.")
}

func (c *cluster) keys(t *testing.T, prefix string) (keys []string) {
	t.Helper()
	for _, e := range must(c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Scan(prefix, "", 0)}})).Values[0].Entries {
		keys = append(keys, e.Key)
	}
	return keys
}

func (c *cluster) hasKeys(t *testing.T, prefix string, want ...string) {
	t.Helper()
	if got := c.keys(t, prefix); !slices.Equal(got, want) {
		t.Errorf("the keys under %s are %q, want %q", prefix, got[:min(len(got), 20)], want)
	}
}

func TestChecksRemoveOnlyTheirOwnKeys(t *testing.T) {
	t.Parallel()
	c := up(t, "--branches", "A")
	brief := []string{"bench", "--clients", "1", "--warmup", "0", "--duration", "10ms", "--accounts"}
	kept := c.txbus(t, append(brief, "2", "--keep")...)
	for _, p := range []*harness.Process{c.txbus(t, append(brief, "2100")...), c.txbus(t, "verify", "--duration", "100ms"), kept} {
		p.Succeeds()
	}
	run := regexp.MustCompile(`bench-\w+`).FindString(kept.Stderr.String())
	c.hasKeys(t, "A.", "A."+run+"/0", "A."+run+"/1")
	matchesAll(t, c.txbus(t, "bench", "--remove", run).Succeeds(), "^removed 2 keys")
	c.hasKeys(t, "A.")
}

func TestRemovingAnEarlierRun(t *testing.T) {
	t.Parallel()
	c := up(t, "--branches", "A")
	const run = "verify-00000000"
	const own = "A." + run + "/1/"
	must(c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{
		client.OpenAccount(own+"a0", client.NoFloor), client.Withdraw(own+"a0", math.MaxInt64), client.Withdraw(own+"a0", 1),
		client.OpenAccount(own+"a1", -30), client.Withdraw(own+"a1", 5), client.Hold(own+"a1", 20, own+"h0"),
		client.Create(own+"a2", math.MaxInt64), client.Hold(own+"a2", 1, "A.hold"), client.Set(own+"t0", nil),
		client.Create("A.ann", 9), client.Hold("A.ann", 1, own+"h1"), client.Set(own+"note", nil), client.Set("A."+run+"0/1/t0", nil),
	}}))
	c.txbus(t, "verify", "--remove", "ann").Refuses("not the name of a run")
	c.txbus(t, "verify", "--remove", run).Refuses("keys may be left under A."+run+"/", "a2 has a hold that the run did not make")
	must(c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Release("A.hold")}}))
	matchesAll(t, c.txbus(t, "verify", "--remove", run+"/").Succeeds(), "^removed 1 keys")
	c.hasKeys(t, "A.", "A.ann", own+"h1", own+"note", "A."+run+"0/1/t0")
}
