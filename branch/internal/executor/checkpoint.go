package executor

import (
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/once"
)

// recordsBytes is about how many bytes of idempotency records Freeze puts in one change.
var recordsBytes = threshold.New("executor.recordsBytes", 2<<10, 1, 100)

// Freeze returns a function that gives the committed keys as changes to an empty Executor, and then false. Later commits do
// not reach it. They cost more until it has given all.
func (e *Executor[O]) Freeze() func() (Change, bool) {
	frozen := e.committed.store.Freeze(e.committed.clock)
	accounts, values, position := frozen.AllAccounts(), frozen.AllValues(), 0
	var records []byte
	return func() (Change, bool) {
		if name, a, backPointer, ok := accounts(); ok {
			return Change{Name: name, Action: Open, Amount: a.Balance, Floor: a.Floor, Held: a.Held, BackPointer: backPointer}, true
		}
		if name, v, ok := values(); ok {
			c := Change{Name: name, Due: v.Due}
			if v.Held > 0 {
				c.Action, c.Hold = PlaceHold, Hold{Account: v.Text, Amount: v.Held}
			} else {
				c.Action, c.Text = Put, v.Text
			}
			return c, true
		}
		for records = records[:0]; len(records) < e.thresholds.Of(recordsBytes); {
			record, due, at := frozen.Record(position)
			position = at + 1
			if at == frozen.RecordsEnd() {
				break
			}
			records = once.AppendToBatch(records, &record, due)
		}
		if len(records) == 0 {
			e.committed.store.Thaw(frozen)
			return Change{}, false
		}
		return Change{Action: KeepRecords, Records: once.Batch(records)}, true
	}
}

// Apply makes one change to the committed keys, under no lock. It is the reverse of Freeze.
func (e *Executor[O]) Apply(c *Change) error {
	e.committed.loading = true
	switch {
	case !c.wellFormed():
		return ErrMalformed
	case c.Action == KeepRecords:
		return c.Records.Each(e.committed.store.AddRecord)
	}
	e.committed.apply(c)
	if c.BackPointer != 0 {
		e.SetBackPointer(c.Name, c.BackPointer)
	}
	return nil
}
