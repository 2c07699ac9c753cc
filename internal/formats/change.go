package formats

import (
	"fmt"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// Action is the stored number of what a change does.
type Action uint8

// The actions.
const (
	Lock Action = iota
	Add
	Put
	Remove
	namedKey // only in version 1: keep the idempotency key in Name, with the digest in Text, until Amount
	Range
	Open
	Hold
	Expire
	Records
)

// Change is the slots in which a log stores a change to a key. What a slot means depends on the action: package record maps them
// to the executor's fields, and nothing else may use them.
type Change struct {
	Name             string
	Mode             bus.Mode
	Action           Action
	Amount, Peak     int64
	Text             string
	Floor, Held, Due int64
}

// LiftChange brings a change of any version to today's, and reports false if that has no use for it. A record does not name its
// version. So each migration knows its own by an action or a name that later versions never write, and leaves all others alone.
func LiftChange(c Change) (_ Change, keep bool, err error) {
	keep = true
	for i := 0; i < len(Logs) && keep; i++ {
		if lift := Logs[i].liftChange; lift != nil {
			c, keep, err = lift(c)
		}
	}
	return c, keep, err
}

// everyKey is the lock that version 1 had in place of range locks: shared for a scan, and in escrow mode for any write.
const everyKey = "(every key)"

func liftChange1(c Change) (_ Change, keep bool, err error) {
	switch {
	case c.Action == namedKey:
		record := once.Record{Key: once.HashOf(strings.TrimPrefix(c.Name, once.LockPrefix)), Digest: once.DigestOf(c.Text)}
		c.Action, c.Text, c.Amount = Records, string(once.BatchOf(&record, c.Amount)), 0
	case c.Name != everyKey || c.Action == Range:
	case c.Action != Lock || c.Mode == 0:
		return c, false, fmt.Errorf("a change has a lock on %q that it cannot have had", c.Name)
	case c.Mode == bus.Escrow:
		return c, false, nil // the vote's locks on keys say all that this did
	default:
		c = Change{Mode: bus.Shared, Action: Range, Text: "\xff"} // all names lie from "" up to that
	}
	return c, true, nil
}
