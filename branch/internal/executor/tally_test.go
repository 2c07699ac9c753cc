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
			b, d := newBooks(), &WriteSet[string]{}
			b.apply(&Change{Name: "x", Action: Open, Amount: 100, Held: 20})
			b.apply(&Change{Name: "h", Action: Hold, Amount: 20, Text: "x"})
			for range times {
				b.Perform(d, &c.op, 0, &Reads{})
			}
			b.Tally(d, []bus.Op{c.op})
			return b.Audit(d)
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
	b, d := newBooks(), &WriteSet[string]{}
	b.apply(&Change{Name: "x", Action: Open, Amount: 100})
	b.load(b.access(d, "x")).remake(key{kind: bus.Text})
	const want = `it would change "x" by -100 and its holds by 0, where its operations ask for 0 and 0`
	if err := b.Audit(d); err == nil || err.Error() != want {
		t.Errorf("it gives %v", err)
	}
}
