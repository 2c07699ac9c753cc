package executor

import (
	"errors"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// Action is what a Change does. Those that make a key take the place of any other of its name.
type Action uint8

// The actions, and the fields of a Change that each uses besides Name and Mode.
const (
	Lock        Action = iota // only hold the lock
	LockRange                 // only hold the lock on a Range, which has no Name
	Add                       // change an account, creating it if need be: Amount, Held, and under escrow Reservation
	Open                      // make an account, from zero: Amount, Held, Floor, BackPointer
	Put                       // make a text value: Text, TTL or Due
	PlaceHold                 // make a hold, which its account's own change counts: Hold, TTL or Due
	Expire                    // only change when a text value or a hold expires: TTL or Due
	Remove                    // remove any kind of key
	KeepRecords               // keep idempotency records: Records, TTL
)

// Change is one lock of a write set, and what to do to its key on commit; or one committed key. Votes and checkpoints leave the
// Executor in this form, and come back in it. Package record decides how it is stored. Fields that the Action does not use are zero.
type Change struct {
	Name   string
	Mode   bus.Mode // of the lock; zero for a committed key
	Action Action

	Amount      int64 // added to the account's balance, modulo 2⁶⁴
	Held        int64 // added to the sum of its holds, likewise
	Reservation Reservation
	Floor       int64  // the least that may be available on the account
	BackPointer uint64 // see SetBackPointer

	Text    string // the text value
	Hold    Hold
	Range   *Range
	Records once.Batch

	TTL time.Duration // how long after the commit the key expires, or zero
	Due int64         // when a committed key expires, by the branch's clock; or zero
}

// Hold is an amount that is set aside on an account.
type Hold struct {
	Account string
	Amount  int64
}

// Bytes returns the length of the name and the contents of the key that a change is about.
func (c *Change) Bytes() int { return len(c.Name) + len(c.Text) + len(c.Hold.Account) + len(c.Records) }

// ErrMalformed is the error for a Change that no Executor can have made.
var ErrMalformed = errors.New("a change has a floor above zero, or a hold of nothing")

func (c *Change) wellFormed() bool {
	return c.Floor <= 0 && c.Reservation.Fall >= 0 && (c.Action != PlaceHold || c.Hold.Amount > 0)
}

// AppendChanges appends what Restore needs to make the write set again: a Change for each lock that it holds.
func (e *Executor[O]) AppendChanges(changes []Change, ws *WriteSet[O]) []Change {
	changes = slices.Grow(changes, len(ws.keys))
	if ws.ranges != nil {
		for _, r := range ws.ranges.held {
			changes = append(changes, Change{Mode: bus.Shared, Action: LockRange, Range: new(r.Range)})
		}
	}
	for _, a := range ws.keys {
		if a.request.Held() != 0 {
			changes = append(changes, Change{})
			a.describe(&changes[len(changes)-1], e.committed.store)
		}
	}
	return changes
}

// describe fills a zero Change with the access's lock and write. It works in place, since a transfer needs several and they are large.
func (a *access[O]) describe(c *Change, committed *store.Store) {
	c.Name, c.Mode = a.request.Name, a.request.Held()
	switch {
	case !a.dirty:
	case a.reserved:
		c.Action, c.Amount, c.Held, c.Reservation = Add, a.delta, a.heldDelta, a.Reservation
	case a.record != nil:
		c.Action, c.Records, c.TTL = KeepRecords, once.BatchOf(&a.record.Record, a.record.keepUntil), a.record.ttl
	case a.kind == bus.Absent:
		c.Action = Remove
	case !a.replaced && a.hasSlot:
		// The differences may wrap around, and then so do the sums.
		before := committed.Account(a.slot)
		c.Action, c.Amount, c.Held = Add, a.amount-before.Balance, a.Held-before.Held
	case !a.replaced:
		c.Action, c.TTL = Expire, time.Duration(a.ExpiresIn)
	case a.kind == bus.Account:
		c.Action, c.Amount, c.Floor, c.Held = Open, a.amount, a.Floor, a.Held
	case a.kind == bus.Held:
		c.Action, c.Hold, c.TTL = PlaceHold, Hold{Account: a.text, Amount: a.amount}, time.Duration(a.ExpiresIn)
	default:
		c.Action, c.Text, c.TTL = Put, a.text, time.Duration(a.ExpiresIn)
	}
}

// apply makes a write set's change to a key, and reports whether that has replaced the key.
func (k *key) apply(c *Change) (replaced bool) {
	switch c.Action {
	case Add:
		replaced = k.kind != bus.Account
		if replaced {
			*k = key{kind: bus.Account}
		}
		k.amount += c.Amount
		k.Held += c.Held
		return replaced
	case Expire:
		k.ExpiresIn = int64(c.TTL)
		return false
	case Open:
		*k = key{kind: bus.Account, amount: c.Amount, Attributes: bus.Attributes{Floor: c.Floor, Held: c.Held}}
	case PlaceHold:
		*k = key{kind: bus.Held, amount: c.Hold.Amount, text: c.Hold.Account, Attributes: bus.Attributes{ExpiresIn: int64(c.TTL)}}
	case Put:
		*k = key{kind: bus.Text, text: c.Text, Attributes: bus.Attributes{ExpiresIn: int64(c.TTL)}}
	default:
		*k = key{}
	}
	return true
}
