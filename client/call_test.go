package client

import (
	"context"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/session"
)

func TestOnlyAKeyLetsAnUnknownOutcomeBeSettled(t *testing.T) {
	ops := []Op{Deposit("A.x", 1)}
	k := (&Client{}).newCall()
	k.load(Whole{Ops: ops}, Whole{OnceAt: "A.k", Ops: ops}, Whole{Once: "k", Ops: ops})
	end := func(i int, state bus.TxnState, f *bus.Failure) {
		k.open = 2
		k.txns[i].Ended(session.Outcome{State: state, Failure: f})
	}
	for i := range k.txns {
		end(i, bus.Unknown, &bus.Failure{Cause: bus.Unavailable, Branch: "A"})
	}
	if !k.markUnsettled() || k.txns[0].due || !k.txns[1].due || !k.txns[2].due {
		t.Fatal("exactly those with a key must be sent again")
	}
	end(1, bus.Committed, nil)
	end(2, bus.Aborted, &bus.Failure{Cause: bus.Repeat})
	for i := 1; i < len(k.txns); i++ {
		if _, err := k.txns[i].result(); err != nil {
			t.Errorf("transaction %d has committed, and gives %v", i, err)
		}
	}
	if k.markUnsettled() {
		t.Error("one that is settled would be sent again")
	}
}

// The machine may have yet to run the cancel, which looks at the call.
func TestAnInterruptedCallIsNotUsedAgain(t *testing.T) {
	c := &Client{}
	k := c.newCall()
	k.interruption = context.Canceled
	k.free()
	if c.newCall() == k {
		t.Error("the next caller gets it")
	}
}
