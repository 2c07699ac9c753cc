package executor

import (
	"testing"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
)

// A draft is granted its lock, and ends before the caller has looked at the grants. That one must not wake the next to wait.
func TestAGrantNeverPassesToAnotherDraft(t *testing.T) {
	locks := lock.NewTable[string](nil, nil)
	b := New("A", locks, KeyLimits{}, nil)
	set := func(owner, name string) (*WriteSet[string], *lock.Request[string]) {
		d := &WriteSet[string]{}
		d.Open(owner, true)
		blocked := b.Perform(d, &bus.Op{Verb: bus.Set, Name: name}, 0, &Reads{}).Awaited
		return d, blocked
	}
	set("holder of y", "y")
	holder, _ := set("holder of x", "x")
	waiter, _ := set("waiter for x", "x")
	b.Release(holder)
	b.Release(waiter)
	if _, blocked := set("waiter for y", "y"); len(locks.Granted) != 1 || locks.Granted[0] == blocked {
		t.Errorf("y is held, and the grants are %+v", locks.Granted)
	}
}
