package record

import (
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/internal/formats"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/valuecodec"
)

// A stored change has fewer slots than an executor.Change has fields, so the actions share them:
//
//	action       name         amount         peak         text          floor   held  due
//	Lock         Name
//	LockRange    Range.From   len(Prefix)                 Range.To
//	Add          Name         Amount         Rise                       -Fall   Held
//	Open         Name         Amount         BackPointer                Floor   Held
//	Put          Name                        TTL          Text                        Due
//	PlaceHold    Name         Hold.Amount    TTL          Hold.Account                Due
//	Expire       Name                        TTL                                      Due
//	Remove       Name
//	KeepRecords  Name                        TTL          Records
//
// Only this file knows that. The last three slots are left out if all are zero.
const changeFields, longChangeFields = 6, 9

// toSlots fills a zero stored change.
func toSlots(s *formats.Change, c *executor.Change) {
	s.Name, s.Mode = c.Name, c.Mode
	switch c.Action {
	case executor.Lock:
		s.Action = formats.Lock
	case executor.LockRange:
		s.Action, s.Name, s.Amount, s.Text = formats.Range, c.Range.From, int64(len(c.Range.Prefix)), c.Range.To
	case executor.Add:
		s.Action, s.Amount, s.Held, s.Peak = formats.Add, c.Amount, c.Held, c.Reservation.Rise
		if c.Mode == bus.Escrow && (c.Held != 0 || c.Reservation.Fall != usualFall(c.Amount)) {
			s.Floor = -c.Reservation.Fall
		}
	case executor.Open:
		s.Action, s.Amount, s.Peak, s.Floor, s.Held = formats.Open, c.Amount, int64(c.BackPointer), c.Floor, c.Held
	case executor.Put:
		s.Action, s.Peak, s.Text, s.Due = formats.Put, int64(c.TTL), c.Text, c.Due
	case executor.PlaceHold:
		s.Action, s.Amount, s.Peak, s.Text, s.Due = formats.Hold, c.Hold.Amount, int64(c.TTL), c.Hold.Account, c.Due
	case executor.Expire:
		s.Action, s.Peak, s.Due = formats.Expire, int64(c.TTL), c.Due
	case executor.Remove:
		s.Action = formats.Remove
	case executor.KeepRecords:
		s.Action, s.Peak, s.Text = formats.Records, int64(c.TTL), string(c.Records)
	}
}

// usualFall is what a plain deposit or withdrawal reserves. It is not stored, so that a transfer's changes are short.
func usualFall(amount int64) int64 { return max(-amount, 0) }

// fromSlots is the reverse of toSlots, for a change in today's format.
func fromSlots(c *executor.Change, s *formats.Change) error {
	c.Name, c.Mode = s.Name, s.Mode
	ttl := time.Duration(s.Peak)
	switch s.Action {
	case formats.Lock:
		c.Action = executor.Lock
	case formats.Range:
		if s.Amount < 0 || s.Amount > int64(len(s.Name)) {
			return fmt.Errorf("the range from %q has a prefix of %d bytes", s.Name, s.Amount)
		}
		c.Action, c.Name = executor.LockRange, ""
		c.Range = executor.NewRange(s.Name, s.Text, s.Name[:s.Amount])
	case formats.Add:
		c.Action, c.Amount, c.Held, c.Reservation = executor.Add, s.Amount, s.Held, reservationOf(s)
	case formats.Open:
		c.Action, c.Amount, c.BackPointer, c.Floor, c.Held = executor.Open, s.Amount, uint64(s.Peak), s.Floor, s.Held
	case formats.Put:
		c.Action, c.TTL, c.Text, c.Due = executor.Put, ttl, s.Text, s.Due
	case formats.Hold:
		c.Action, c.Hold, c.TTL, c.Due = executor.PlaceHold, executor.Hold{Account: s.Text, Amount: s.Amount}, ttl, s.Due
	case formats.Expire:
		c.Action, c.TTL, c.Due = executor.Expire, ttl, s.Due
	case formats.Remove:
		c.Action = executor.Remove
	case formats.Records:
		c.Action, c.TTL, c.Records = executor.KeepRecords, ttl, once.Batch(s.Text)
	default:
		return unknownChange(s)
	}
	return nil
}

func reservationOf(s *formats.Change) executor.Reservation {
	switch {
	case s.Mode != bus.Escrow:
		return executor.Reservation{}
	case s.Held == 0 && s.Floor == 0:
		return executor.Reservation{Rise: s.Peak, Fall: usualFall(s.Amount)}
	}
	return executor.Reservation{Rise: s.Peak, Fall: -s.Floor}
}

func unknownChange(s *formats.Change) error {
	return fmt.Errorf("unknown lock mode %d or action %d", s.Mode, s.Action)
}

func writeChange(w *pack.Writer, c *executor.Change) {
	var s formats.Change
	toSlots(&s, c)
	long := s.Floor != 0 || s.Held != 0 || s.Due != 0
	if long {
		w.Array(longChangeFields)
	} else {
		w.Array(changeFields)
	}
	w.Text(s.Name)
	w.Byte(uint8(s.Mode))
	w.Byte(uint8(s.Action))
	w.Int(s.Amount)
	w.Int(s.Peak)
	w.Blob(s.Text)
	if long {
		w.Int(s.Floor)
		w.Int(s.Held)
		w.Int(s.Due)
	}
}

func readSlots(r *pack.Reader) formats.Change {
	fields := r.Array()
	s := formats.Change{Name: r.Text(), Mode: bus.Mode(r.Byte()), Action: formats.Action(r.Byte()), Amount: r.Int(), Peak: r.Int(), Text: r.Text()}
	if fields != changeFields {
		valuecodec.Expect(r, fields, longChangeFields)
		s.Floor, s.Held, s.Due = r.Int(), r.Int(), r.Int()
	}
	switch {
	case s.Mode > bus.Exclusive:
		r.Fail(unknownChange(&s))
	case s.Floor > 0:
		r.Fail(executor.ErrMalformed)
	}
	return s
}

// readChanges reads a list of changes of any format, and lifts them to today's.
func readChanges(r *pack.Reader) (changes []executor.Change) {
	for left := r.Array(); left > 0 && r.Err() == nil; left-- {
		s, keep, err := formats.LiftChange(readSlots(r))
		if keep {
			// The count is the log's word, so it reserves no more than the bytes that are left could fill.
			changes = slices.Grow(changes, min(left, 1+len(r.Rest())/changeFields))
			changes = append(changes, executor.Change{})
			err = fromSlots(&changes[len(changes)-1], &s)
		}
		if err != nil {
			r.Fail(err)
		}
	}
	return changes
}
