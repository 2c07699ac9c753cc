package idempotency

import (
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
)

func TestWhichFailuresNeedALookup(t *testing.T) {
	none, atA, everywhere := Key{}, Of(&bus.Op{Verb: bus.OnceAt, Branch: "A"}), Of(&bus.Op{Verb: bus.Once})
	for _, c := range []struct {
		failure         *bus.Failure
		atA, everywhere bool
	}{
		{&bus.Failure{Cause: bus.Busy, Branch: "A"}, false, true},
		{&bus.Failure{Cause: bus.Unavailable, Branch: "B"}, true, true},
		{&bus.Failure{Cause: bus.KeyReused, Branch: "A"}, false, true},
		{&bus.Failure{Cause: bus.NotFound, Branch: "B"}, false, false},
		{budget.ReadTooMuchSoFar, true, true},
		{new(*budget.ReadTooMuchSoFar), false, false}, // a branch's
	} {
		got := [...]bool{none.NeedsLookup(c.failure), atA.NeedsLookup(c.failure), everywhere.NeedsLookup(c.failure)}
		if want := [...]bool{false, c.atA, c.everywhere}; got != want {
			t.Errorf("%v: without a key, with one at A and with one everywhere: %v, want %v", c.failure, got, want)
		}
	}
}

func TestAKeyOfAnEarlierRequestIsNotPreempted(t *testing.T) {
	key := Of(&bus.Op{Verb: bus.OnceAt, Branch: "A"})
	key.Verify()
	if key.Preempted(budget.ReadTooMuchSoFar) || !key.ReservedAt("A") || key.ReservedAt("B") {
		t.Errorf("the key is %+v", key)
	}
}

func TestAWithheldFailureCountsOnlyForANewKey(t *testing.T) {
	invalid, down := &bus.Failure{Cause: bus.Invalid}, &bus.Failure{Cause: bus.Unavailable}
	isNew, repeat := &bus.Failure{Cause: bus.Canceled}, &bus.Failure{Cause: bus.Repeat}
	key := Of(&bus.Op{Verb: bus.Once})
	key.BeginLookup(invalid)
	if key.AfterLookup(isNew, false) != invalid || key.AfterLookup(repeat, false) != repeat || key.AfterLookup(isNew, true) != isNew {
		t.Error("the withheld failure must be reported for a new key, and not for a repeat or a cancel")
	}
	key.Skip(down)
	if got := key.AfterLookup(isNew, false); got != down {
		t.Errorf("with a branch left out, the lookup reports %v", got)
	}
}
