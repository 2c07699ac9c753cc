package executor

import (
	"testing"

	"github.com/txbus/txbus/bus"
)

func TestAuditFindsAnOperationThatIsNotAppliedOnce(t *testing.T) {
	for _, c := range []struct {
		op    bus.Op
		times int
		want  string
	}{
		{bus.Op{Verb: bus.Deposit, Name: "new", Amount: 5}, 2, `it would change "new" by 10 and its holds by 0, where its operations ask for 5 and 0`},
		{bus.Op{Verb: bus.Credit, Name: "x", Amount: 5}, 3, `it would change "x" by 15 and its holds by 0, where its operations ask for 5 and 0`},
		{bus.Op{Verb: bus.Withdraw, Name: "x", Amount: 5}, 0, `it would change "x" by 0 and its holds by 0, where its operations ask for -5 and 0`},
		{bus.Op{Verb: bus.Create, Name: "new", Amount: 5}, 0, `it would change "new" by 0 and its holds by 0, where its operations ask for 5 and 0`},
		{bus.Op{Verb: bus.Hold, Name: "x", Amount: 5, Text: "other"}, 2, `it would change "x" by 0 and its holds by 10, where its operations ask for 0 and 5`},
		{bus.Op{Verb: bus.Capture, Name: "h", Amount: 5}, 0, `it would change "x" by 0 and its holds by 0, where its operations ask for -5 and -20`},
		{bus.Op{Verb: bus.Release, Name: "h"}, 0, `it would change "x" by 0 and its holds by 0, where its operations ask for 0 and -20`},
	} {
		audit := func(times int) error {
			e, ws := newExecutor(), &WriteSet[string]{}
			e.committed.apply(&Change{Name: "x", Action: Open, Amount: 100, Held: 20})
			e.committed.apply(&Change{Name: "h", Action: PlaceHold, Hold: Hold{Account: "x", Amount: 20}})
			for range times {
				e.Perform(ws, &c.op, 0, &Reads{})
			}
			e.AddExpected(ws, []bus.Op{c.op})
			return e.Audit(ws)
		}
		if err := audit(1); err != nil {
			t.Errorf("%s, applied once: %v", c.op.Verb, err)
		}
		if err := audit(c.times); err == nil || err.Error() != c.want {
			t.Errorf("%s, applied %d times: %v", c.op.Verb, c.times, err)
		}
	}
}

func TestAuditFindsABalanceThatIsWrittenOver(t *testing.T) {
	e, ws := newExecutor(), &WriteSet[string]{}
	e.committed.apply(&Change{Name: "x", Action: Open, Amount: 100})
	e.load(e.locks.access(ws, "x")).replace(key{kind: bus.Text})
	const want = `it would change "x" by -100 and its holds by 0, where its operations ask for 0 and 0`
	if err := e.Audit(ws); err == nil || err.Error() != want {
		t.Errorf("it gives %v", err)
	}
}
