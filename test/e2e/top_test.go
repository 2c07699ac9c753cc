package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

type topKeys struct {
	Keys []struct {
		Key           string
		Waits, Wounds int
		Waited        time.Duration `json:"waited_ns"`
	}
	Branches []struct {
		Period time.Duration `json:"period_ns"`
	}
	Omitted    int
	Unanswered []string
}

func TestTop(t *testing.T) {
	t.Parallel()
	address := harness.Address(harness.Port(t))
	c := up(t, "--branches", "A,B,C", "--http", address)
	matchesAll(t, c.txbus(t, "top").Succeeds(), `^nothing has waited for a lock in the last \d+s on [ABC]`)

	pager := must(c.Client.Begin(t.Context()))
	must(pager.Do(t.Context(), client.Scan("B.room/", "B.room/1", 10)))
	c.feed(t, "BEGIN; DEPOSIT B.room/2 1; COMMIT")
	c.AwaitWaiters(t, 4, 1)
	wound(t, c)
	all, first, some := c.txbus(t, "top"), c.txbus(t, "top", "--json", "--limit", "1"), c.txbus(t, "top", "a", "Z")
	none := c.txbus(t, "top", "Z")
	matchesAll(t, all.Succeeds(), `^KEY +WAITS +WAITED +WOUNDS +REFUSALS +WAITING NOW\nB\.room/ \(some keys\) +1 +\S+s +0 +0 +1\nA\.foo +1 +\S+s +1 +0 +0\n\nin the last \d+s on [ABC]`)
	top := decode[topKeys](t, first.Succeeds())
	if len(top.Keys) != 1 || top.Keys[0].Key != "B.room/ (some keys)" || top.Omitted != 1 || len(top.Branches) != 3 || top.Keys[0].Waited > top.Branches[1].Period {
		t.Errorf("top --json --limit 1: %+v", top)
	}
	if out := some.Succeeds(); !strings.Contains(out, "A.foo") || strings.Contains(out, "room") || !strings.Contains(some.Stderr.String(), "no owner answers for branch Z") {
		t.Errorf("top a Z prints %q, and warns %q", out, some.Stderr.String())
	}
	none.Refuses("no owner answers for branch Z")
	if _, metrics := harness.Get(t, "http://"+address+"/metrics", address); strings.Contains(metrics, "foo") || strings.Contains(metrics, "room/") {
		t.Errorf("the metrics show a key:\n%s", metrics)
	}
}

func TestTopFitsTheSmallestPayload(t *testing.T) {
	t.Parallel()
	url := harness.StartNATS(t, 1, false, fmt.Sprint("max_payload: ", bus.MinPayload)).URL()
	c := clusterAt(t, url)
	c.txbus(t, "serve", "A")
	c.AwaitBranches(t, "A")
	for i := range 30 {
		c.plain(t, fmt.Sprintf("holder SET key%d v", i))
		c.plain(t, fmt.Sprintf("other%d SET key%d v", i, i))
	}
	c.plain(t, "again SET key7 v")
	top, locks := c.txbus(t, "top"), c.txbus(t, "locks")
	matchesAll(t, top.Succeeds(), `NOW\nA\.key7 +0 +0s +0 +2 +0$`)
	matchesAll(t, top.Stderr.String(), "branch A has more contended keys than fit")
	matchesAll(t, locks.Succeeds(), `^A\.key0 +holder `)
}
