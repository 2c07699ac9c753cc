package script

import (
	"errors"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// Whole gathers the lines of one transaction. The zero value has none.
type Whole struct {
	Begin Command // zero until it has come
	Ops   []bus.Op
	End   Action // Commit or Abort, or Nothing until one has come

	usage limits.Usage
}

// Add takes the next line, or returns why that does not belong there.
func (w *Whole) Add(c *Command) error {
	switch {
	case c.Action == Nothing:
	case w.End != Nothing:
		return errors.New("a request holds one transaction, and this line is after its end")
	case (w.Begin.Action == Begin) == (c.Action == Begin):
		return errors.New("a transaction has one BEGIN, on its first line")
	case c.Action == Begin:
		w.Begin, w.usage.ReadOnly = *c, c.ReadOnly
	case c.Action == Operate:
		w.Ops = append(w.Ops, c.Op)
		return w.usage.Add(&c.Op)
	default:
		w.End = c.Action
	}
	return nil
}
