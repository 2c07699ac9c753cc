package history

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/limits"
)

// Continues reports whether a change says that none is missing between it and a number.
func Continues(c *changes.Change, last uint64) bool {
	return c.Follows == 0 && c.Seq == last+1 || c.Follows != 0 && c.Follows == last && c.Seq > last+1
}

// CheckNumbers checks what holds of a branch's changes whatever has happened to it: no number comes twice or out of order, and
// as long as each continues the last, each balance follows from the one before.
func CheckNumbers(feed []changes.Change) error {
	balances := map[string]int64{}
	for i := range feed {
		c := &feed[i]
		switch {
		case i > 0 && c.Seq <= feed[i-1].Seq:
			return fmt.Errorf("change %d follows change %d", c.Seq, feed[i-1].Seq)
		case i > 0 && !Continues(c, feed[i-1].Seq):
			clear(balances)
		}
		if c.Kind != changes.Account {
			continue
		}
		if before, known := balances[c.Key]; known && before+*c.Delta != *c.Balance {
			return fmt.Errorf("the balance was %d before the change %s", before, c)
		}
		balances[c.Key] = *c.Balance
	}
	return nil
}

// CheckChanges checks all the changes that a branch has ever made against the transactions: what they have done, what their
// snapshots have shown, and their statements.
func CheckChanges(txns []Txn, branch string, feed []changes.Change) error {
	byTxn := map[string][]changes.Change{}
	for i, c := range feed {
		own := byTxn[c.Txn]
		switch {
		case i > 0 && !Continues(&c, feed[i-1].Seq):
			return fmt.Errorf("change %d follows change %d", c.Seq, feed[i-1].Seq)
		case c.Txn != "expiry" && len(own) > 0 && feed[i-1].Txn != c.Txn:
			return fmt.Errorf("%s has changes in two places", c.Txn)
		}
		byTxn[c.Txn] = append(own, c)
	}
	for i := range txns {
		t := &txns[i]
		if t.State == bus.Committed && t.ID.N != 0 {
			if err := t.checkOwn(branch, byTxn[t.ID.String()]); err != nil {
				return fmt.Errorf("%w: %s", err, t)
			}
		}
		if err := cmp.Or(t.checkPosition(branch, feed), t.checkStatements(txns, branch, feed)); err != nil {
			return fmt.Errorf("%w: %s", err, t)
		}
	}
	return nil
}

// checkOwn checks a commit's changes: their memo, and for one that only moves money all of them.
func (t *Txn) checkOwn(branch string, own []changes.Change) error {
	memo, simple, deltas := "", true, map[string]int64{}
	for _, op := range t.Ops {
		switch key := op.Branch + "." + op.Name; op.Verb {
		case bus.Memo:
			memo = op.Text
		case bus.Deposit, bus.Credit:
			deltas[key] += op.Amount
		case bus.Withdraw:
			deltas[key] -= op.Amount
		default:
			simple = simple && (!op.Verb.Writes() || op.Verb.Spec().Target != bus.TargetKey)
		}
	}
	left := 0
	for key := range deltas {
		if strings.HasPrefix(key, branch+".") {
			left++
		}
	}
	for _, c := range own {
		delta, moved := deltas[c.Key]
		unknownOther := slices.ContainsFunc(c.Others, func(key string) bool { _, known := deltas[key]; return !known || key == c.Key })
		wrongOthers := unknownOther || len(c.Others) != len(deltas)-1 && (len(deltas) <= limits.MaxCounterparties+1 || len(c.Others) > limits.MaxCounterparties)
		if slices.Contains(t.Ops, bus.Op{Verb: bus.Load, Branch: branch}) {
			wrongOthers = len(c.Others) > 0
		}
		left--
		if c.Memo != memo || simple && (!moved || *c.Delta != delta || wrongOthers) {
			return fmt.Errorf("the change %s is not what was committed", &c)
		}
	}
	if simple && left != 0 {
		return fmt.Errorf("branch %s has %d changes of it", branch, len(own))
	}
	return nil
}

// within returns the changes that a transaction's snapshot has, by its Position, and false if it has read none.
func (t *Txn) within(branch string, feed []changes.Change) ([]changes.Change, bool) {
	for op, place := range t.reads(bus.Position) {
		if op.Branch == branch {
			return slices.DeleteFunc(slices.Clone(feed), func(c changes.Change) bool {
				seq := int64(c.Seq)
				return seq >= place.NextChange() && !slices.ContainsFunc(slices.Collect(place.ChangesAhead()), func(r bus.ChangeRun) bool { return seq >= r.First && seq < r.First+r.Count })
			}), true
		}
	}
	return feed, false
}

// checkPosition checks that the changes which a snapshot says it has add up to what it has read.
func (t *Txn) checkPosition(branch string, feed []changes.Change) error {
	feed, placed := t.within(branch, feed)
	if !placed {
		return nil
	}
	for op, saw := range t.reads(bus.Lookup) {
		var want bus.Value
		for _, c := range feed {
			switch {
			case c.Key != op.Branch+"."+op.Name:
			case c.Deleted:
				want = bus.Value{}
			case c.Kind == changes.Account:
				want = bus.Value{Kind: bus.Account, Amount: want.Amount + *c.Delta, Attributes: bus.Attributes{Floor: c.Floor}}
			case c.Kind == changes.Hold:
				want = bus.Value{Kind: bus.Held, Amount: c.Held, Text: strings.TrimPrefix(c.HeldOn, branch+".")}
			default:
				want = bus.Value{Kind: bus.Text, Text: string(c.Data())}
			}
			if c.Key == op.Branch+"."+op.Name && !c.Expires.IsZero() {
				want.ExpiresIn = 1
			}
		}
		same := saw.Kind == want.Kind && saw.Amount == want.Amount && saw.Text == want.Text && saw.Floor == want.Floor && min(saw.ExpiresIn, 1) == want.ExpiresIn
		if op.Branch == branch && !same {
			return fmt.Errorf("the changes up to its position make %s %+v", op.Name, want)
		}
	}
	return nil
}

// Statement returns an account's changes, newest first.
func Statement(feed []changes.Change, key string) []changes.Change {
	entries := slices.DeleteFunc(slices.Clone(feed), func(c changes.Change) bool { return c.Key != key || c.Kind != changes.Account })
	slices.Reverse(entries)
	for i := range entries {
		entries[i].Follows = 0
	}
	return entries
}

// checkStatements checks that each page is a run of its account's changes, and begins no earlier than it may.
func (t *Txn) checkStatements(txns []Txn, branch string, feed []changes.Change) error {
	if t.State != bus.Committed {
		return nil // it may have been a former owner's
	}
	inside, placed := t.within(branch, feed)
	for op, v := range t.reads(bus.History) {
		if op.Branch != branch || t.ReadOnly && !placed {
			continue
		}
		page, want := changes.ReadPage(v.Text).Entries, Statement(feed, branch+"."+op.Name)
		if before, _ := strconv.ParseUint(op.Text, 10, 64); before != 0 {
			want = slices.DeleteFunc(want, func(c changes.Change) bool { return c.Seq >= before })
		}
		for len(want) > 0 && !slices.ContainsFunc(inside, func(c changes.Change) bool { return c.Seq == want[0].Seq }) {
			want = want[1:]
		}
		for !placed && len(want) > 0 && (len(page) == 0 || want[0].Seq > page[0].Seq) {
			if slices.ContainsFunc(txns, func(other Txn) bool {
				return other.State == bus.Committed && other.Return < t.Call && other.ID.String() == want[0].Txn
			}) {
				return fmt.Errorf("its statement lacks %s, which had been acknowledged", &want[0])
			}
			want = want[1:]
		}
		want = want[:min(len(want), int(cmp.Or(op.Limit, 20)))]
		if len(page)+len(want) > 0 && !reflect.DeepEqual(page, want) {
			return fmt.Errorf("its statement is %s, and should have %d entries of the feed", v.Text, len(want))
		}
	}
	return nil
}
