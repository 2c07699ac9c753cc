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
func busyBranch(t *testing.T) *driver {
	d := newDriver(t)
	for _, command := range []string{
		"setup DEPOSIT x 100; HOLD x 10 h; SET text v; SET r/1 v", "setup commit 1",
		"payer plan WITHDRAW x 30", "payee plan DEPOSIT x 5", "reader GET text", "writer SET w v", "keyed ONCE k digest",
		"scanner SUM r/*", "waiter SET r/1 w",
	} {
		d.run(command)
	}
	return d
}

func TestEachInvariantCanFail(t *testing.T) {
	access := func(d *driver, owner, name string) *access[string] { return d.writeSets[owner].lookup(name) }
	setAccount := func(d *driver, a store.Account) {
		d.exec.committed.store.SetAccount(d.exec.committed.store.Open("x"), a)
	}
	for _, c := range []struct {
		want  string
		fault func(d *driver)
	}{
		{`its holds add up to 0`, func(d *driver) { d.exec.committed.store.Remove("h") }},
		{`a holder of "w" is not open`, func(d *driver) { delete(d.writeSets, "writer") }},
		{`a waiter for "r/1" is not open`, func(d *driver) { delete(d.writeSets, "waiter") }},
		{`two requests for "w"`, func(d *driver) { d.writeSets["writer"].add(new(*access(d, "writer", "w")), nil) }},
		{`another's request for "w"`, func(d *driver) { access(d, "writer", "w").request.Owner = "reader" }},
		{`waits for "r/1", although it may not`, func(d *driver) { d.writeSets["waiter"].mayWait = false }},
		{`waits for "w", although`, func(d *driver) {
			d.exec.Perform(&d.writeSets["waiter"].WriteSet, &bus.Op{Verb: bus.Get, Name: "w"}, 0, &Reads{})
		}},
		{`"x" has a reservation without`, func(d *driver) { d.exec.locks.table.Release(&access(d, "payer", "x").request) }},
		{`"text" is written without`, func(d *driver) { access(d, "reader", "text").dirty = true }},
		{`"text" is read without`, func(d *driver) { d.exec.locks.table.Release(&access(d, "reader", "text").request) }},
		{`"w" has been opened or closed`, func(d *driver) { d.exec.committed.store.Open("w") }},
		{`"text" has changed under`, func(d *driver) { d.exec.committed.store.Put("text", store.Value{Text: "other"}) }},
		{`"x" has no room`, func(d *driver) { setAccount(d, store.Account{Balance: 39, Held: 10}) }},
		{`"x" has no room`, func(d *driver) { setAccount(d, store.Account{Balance: math.MaxInt64 - 4, Held: 10}) }},
		{`move "x" further`, func(d *driver) { access(d, "payer", "x").delta-- }},
		{`move "x" further`, func(d *driver) { access(d, "payee", "x").delta++ }},
		{`escrow sums {Down:31 Up:5}`, func(d *driver) { access(d, "payer", "x").request.Reserved().Down++ }},
		{`escrow sums {Down:0 Up:1}`, func(d *driver) { access(d, "writer", "w").request.Reserved().Up++ }},
		{`of which 1 are not theirs`, func(d *driver) { d.writeSets["scanner"].ranges.held = nil }},
		{`have 1 ranges, and the index has 0`, func(d *driver) { d.exec.locks.ranges.remove(d.writeSets["scanner"].ranges.held[0]) }},
		{`the counters of the index`, func(d *driver) { d.exec.locks.ranges.count++ }},
		{`the counters of the index`, func(d *driver) { d.exec.locks.ranges.lengths[2]-- }},
		{`the counters of the index`, func(d *driver) { d.exec.locks.ranges.proxies++ }},
		{`"r/1" is written or waited for in a range`, func(d *driver) {
			scanner := &d.writeSets["scanner"].WriteSet
			d.exec.locks.ranges.dropProxy(scanner, scanner.ranges.proxy("r/1"))
		}},
		{`has not reserved it`, func(d *driver) { clear(d.exec.idempotency.reserved) }},
		{`2 idempotency keys are reserved`, func(d *driver) { d.exec.idempotency.reserved[once.HashOf("other")] = true }},
	} {
		d := busyBranch(t)
		c.fault(d)
		if err := d.exec.CheckInvariants(d.openWriteSets, len(d.writeSets)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

// callsUntilError returns how many calls it takes to find a fault.
func callsUntilError(t *testing.T, e *Executor[string], open []*WriteSet[string]) int {
	for calls := 1; calls < 10_000; calls++ {
		if e.CheckInvariants(slices.Values(open), len(open)) != nil {
			return calls
		}
	}
	t.Fatal("the fault is never found")
	return 0
}

func TestManyKeysAreCheckedOnceInManyCalls(t *testing.T) {
	e := newExecutor()
	for i := range 100 * costPerCall {
		e.committed.store.Open(strconv.Itoa(i))
	}
	e.committed.store.Add(e.committed.store.Open("7"), -1, 0)
	if calls := callsUntilError(t, e, nil); calls != 100 {
		t.Errorf("a negative balance is found after %d calls", calls)
	}
	e.locks.ranges.count++
	if calls := callsUntilError(t, e, nil); calls != 1 {
		t.Errorf("a fault in the few locks is found after %d calls", calls)
	}
}

func TestManyLocksAreCheckedOnceInManyCalls(t *testing.T) {
	e := newExecutor()
	open := make([]*WriteSet[string], 50*costPerCall)
	for i := range open {
		open[i] = &WriteSet[string]{}
		e.Perform(open[i], &bus.Op{Verb: bus.Lookup, Name: "x"}, 0, &Reads{})
	}
	e.locks.ranges.count++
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
	d := newDriver(t)
	if err := d.exec.Apply(&Change{Name: "x", Action: Open, Amount: 5, Held: 2}); err != nil {
		t.Fatal(err)
	}
	if err := d.exec.CheckInvariants(d.openWriteSets, len(d.writeSets)); err != nil {
		t.Error(err)
	}
	d.exec.Commit(&WriteSet[string]{}, 1)
	if d.exec.CheckInvariants(d.openWriteSets, len(d.writeSets)) == nil {
		t.Error("the hold has never come, and that is not found")
	}
}
