package executor

import (
	"testing"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
)

// A write set is granted its lock, and ends before the caller has looked at the grants. That one must not wake the next to wait.
func TestAGrantNeverPassesToAnotherWriteSet(t *testing.T) {
	locks := lock.NewTable[string](nil, nil)
	e := New("A", locks, KeyLimits{}, nil)
	set := func(owner, name string) (*WriteSet[string], *lock.Request[string]) {
		ws := &WriteSet[string]{}
		ws.Open(owner, true)
		blocked := e.Perform(ws, &bus.Op{Verb: bus.Set, Name: name}, 0, &Reads{}).Awaited
		return ws, blocked
	}
	set("holder of y", "y")
	holder, _ := set("holder of x", "x")
	waiter, _ := set("waiter for x", "x")
	e.Release(holder)
	e.Release(waiter)
	if _, blocked := set("waiter for y", "y"); len(locks.Granted) != 1 || locks.Granted[0] == blocked {
		t.Errorf("y is held, and the grants are %+v", locks.Granted)
	}
}
