package executor

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// busyBranch returns a state with one of everything that CheckInvariants looks at.
func busyBranch(t *testing.T) *desk {
	k := newDesk(t)
	for _, command := range []string{
		"setup DEPOSIT x 100; HOLD x 10 h; SET text v; SET r/1 v", "setup commit 1",
		"payer plan WITHDRAW x 30", "payee plan DEPOSIT x 5", "reader GET text", "writer SET w v", "keyed ONCE k digest",
		"scanner SUM r/*", "waiter SET r/1 w",
	} {
		k.run(command)
	}
	return k
}

func TestEachInvariantCanFail(t *testing.T) {
	access := func(k *desk, owner, name string) *access[string] { return k.writeSets[owner].lookup(name) }
	setAccount := func(k *desk, a store.Account) { k.exec.store.SetAccount(k.exec.store.Open("x"), a) }
	for _, c := range []struct {
		want  string
		fault func(k *desk)
	}{
		{`its holds add up to 0`, func(k *desk) { k.exec.store.Remove("h") }},
		{`a holder of "w" is not open`, func(k *desk) { delete(k.writeSets, "writer") }},
		{`a waiter for "r/1" is not open`, func(k *desk) { delete(k.writeSets, "waiter") }},
		{`two requests for "w"`, func(k *desk) { k.exec.add(&k.writeSets["writer"].WriteSet, new(*access(k, "writer", "w"))) }},
		{`another's request for "w"`, func(k *desk) { access(k, "writer", "w").request.Owner = "reader" }},
		{`waits for "r/1", although it may not`, func(k *desk) { k.writeSets["waiter"].mayWait = false }},
		{`waits for "w", although`, func(k *desk) {
			k.exec.Perform(&k.writeSets["waiter"].WriteSet, &bus.Op{Verb: bus.Get, Name: "w"}, 0, &Reads{})
		}},
		{`"x" has a reservation without`, func(k *desk) { k.exec.locks.Release(&access(k, "payer", "x").request) }},
		{`"text" is written without`, func(k *desk) { access(k, "reader", "text").dirty = true }},
		{`"text" is read without`, func(k *desk) { k.exec.locks.Release(&access(k, "reader", "text").request) }},
		{`"w" has been opened or closed`, func(k *desk) { k.exec.store.Open("w") }},
		{`"text" has changed under`, func(k *desk) { k.exec.store.Put("text", store.Value{Text: "other"}) }},
		{`"x" has no room`, func(k *desk) { setAccount(k, store.Account{Balance: 39, Held: 10}) }},
		{`"x" has no room`, func(k *desk) { setAccount(k, store.Account{Balance: math.MaxInt64 - 4, Held: 10}) }},
		{`move "x" further`, func(k *desk) { access(k, "payer", "x").delta-- }},
		{`move "x" further`, func(k *desk) { access(k, "payee", "x").delta++ }},
		{`escrow sums {Down:31 Up:5}`, func(k *desk) { access(k, "payer", "x").request.Reserved().Down++ }},
		{`escrow sums {Down:0 Up:1}`, func(k *desk) { access(k, "writer", "w").request.Reserved().Up++ }},
		{`of which 1 are not theirs`, func(k *desk) { k.writeSets["scanner"].scans.held = nil }},
		{`have 1 ranges, and the index has 0`, func(k *desk) { k.exec.ranges.leave(k.writeSets["scanner"].scans.held[0]) }},
		{`the counters of the index`, func(k *desk) { k.exec.ranges.count++ }},
		{`the counters of the index`, func(k *desk) { k.exec.ranges.lengths[2]-- }},
		{`the counters of the index`, func(k *desk) { k.exec.ranges.standIns++ }},
		{`"r/1" is written or waited for in a range`, func(k *desk) {
			scanner := &k.writeSets["scanner"].WriteSet
			k.exec.dropStandIn(scanner, scanner.scans.standIn("r/1"))
		}},
		{`has not reserved it`, func(k *desk) { clear(k.exec.receipts.claimed) }},
		{`2 idempotency keys are reserved`, func(k *desk) { k.exec.receipts.claimed[once.HashOf("other")] = true }},
	} {
		k := busyBranch(t)
		c.fault(k)
		if err := k.exec.CheckInvariants(k.openWriteSets); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

// callsUntilError returns how many calls it takes to find a fault.
func callsUntilError(t *testing.T, e *Executor[string], open []*WriteSet[string]) int {
	for calls := 1; calls < 10_000; calls++ {
		if e.CheckInvariants(slices.Values(open)) != nil {
			return calls
		}
	}
	t.Fatal("the fault is never found")
	return 0
}

func TestManyKeysAreCheckedOnceInManyCalls(t *testing.T) {
	e := newBooks()
	for i := range 100 * costPerCall {
		e.store.Open(strconv.Itoa(i))
	}
	e.store.Add(e.store.Open("7"), -1, 0)
	if calls := callsUntilError(t, e, nil); calls != 100 {
		t.Errorf("a negative balance is found after %d calls", calls)
	}
	e.ranges.count++
	if calls := callsUntilError(t, e, nil); calls != 1 {
		t.Errorf("a fault in the few locks is found after %d calls", calls)
	}
}

func TestManyLocksAreCheckedOnceInManyCalls(t *testing.T) {
	e := newBooks()
	open := make([]*WriteSet[string], 50*costPerCall)
	for i := range open {
		open[i] = &WriteSet[string]{}
		e.Perform(open[i], &bus.Op{Verb: bus.Lookup, Name: "x"}, 0, &Reads{})
	}
	e.ranges.count++
	callsUntilError(t, e, open)
	if calls := callsUntilError(t, e, open); calls != 100 {
		t.Errorf("the fault is found again after %d calls", calls)
	}
	for _, ws := range open[1:] {
		e.Release(ws)
	}
	if calls := callsUntilError(t, e, open[:1]); calls != 1 {
		t.Errorf("once the locks are few, it is found after %d calls", calls)
	}
}

func TestAHalfLoadedCheckpointBreaksNoRule(t *testing.T) {
	k := newDesk(t)
	if err := k.exec.Apply(&Change{Name: "x", Action: Open, Amount: 5, Held: 2}); err != nil {
		t.Fatal(err)
	}
	if err := k.exec.CheckInvariants(k.openWriteSets); err != nil {
		t.Error(err)
	}
	k.exec.Commit(&WriteSet[string]{}, 1)
	if k.exec.CheckInvariants(k.openWriteSets) == nil {
		t.Error("the hold has never come, and that is not found")
	}
}
