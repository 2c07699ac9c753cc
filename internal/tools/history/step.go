package history

import (
	"cmp"
	"math"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// latest is when the transaction has had its effect, if any. For an unknown one, last of all is as good as never.
func (t *Txn) latest() int64 {
	if t.State == bus.Unknown {
		return math.MaxInt64
	}
	return t.Return
}

func (t *Txn) mayBeItsOwnRepeat() bool {
	return t.Resent && t.Failure != nil && t.Failure.Cause == bus.Repeat
}

func (t *Txn) step(s state) (next []state) {
	if slices.Equal(s, ended) {
		return []state{s}
	}
	for _, before := range t.expiries(s) {
		if legal, after := t.stepWithKey(before); legal {
			next = append(next, after)
		}
	}
	return next
}

// stepWithKey tries the transaction without its idempotency key if that may have expired, and with it if it may still hold.
func (t *Txn) stepWithKey(s state) (bool, state) {
	if !t.keyed() {
		return t.stepOn(s)
	}
	key := s.get(keyOf(t.Ops.IdempotencyKey()))
	if key.kind == bus.Absent {
		return t.stepOn(s)
	}
	if t.latest() > key.holds {
		legal, after := t.stepOn(slices.Clone(s).put(cell{key: key.key}))
		if after.get(key.key).kind == bus.Absent {
			after = s // an owner whose clock is behind may still have it
		}
		if legal {
			return true, after
		}
	}
	if t.Call >= key.gone {
		return false, s
	}
	return t.stepOn(s)
}

func (t *Txn) stepOn(s state) (bool, state) {
	after, reads, done, cause := s.run(t.Ops, t.PageBytes)
	sawSame := len(t.Values) <= len(reads) && slices.EqualFunc(t.Values, reads[:len(t.Values)], t.sameValue)
	commits := sawSame && cause == 0 && !slices.ContainsFunc(after, after.overdrawn)
	switch {
	case t.State != bus.Aborted && !commits:
		return false, s
	case t.State != bus.Aborted, commits && t.mayBeItsOwnRepeat():
		t.timeExpiries(after)
		return true, t.keepKey(after, reads)
	case t.Failure.Cause == bus.DryRun:
		return commits, s
	case t.Failure.Cause == bus.Negative:
		return sawSame && cause == 0 && after.overdrawn(after.get(t.Failure.Key())), s
	case cause == bus.Repeat && t.Failure.Cause == cause && !t.toldOfFirst(s.get(keyOf(t.Ops.IdempotencyKey()))):
		return false, s
	}
	return sawSame && cause == t.Failure.Cause && done == t.Done, s
}

// unknownResult is what an idempotency key stores for a transaction whose reads are not all in the history.
const unknownResult = "?"

// keepKey gives the idempotency key that the transaction has just reserved its times and its result.
func (t *Txn) keepKey(after state, reads []bus.Value) state {
	if !t.keyed() {
		return after
	}
	key := after.get(keyOf(t.Ops.IdempotencyKey()))
	key.holds = cmp.Or(t.KeyHolds, math.MaxInt64)
	key.gone = cmp.Or(t.KeyGone, math.MaxInt64)
	if t.State == bus.Committed {
		key.txn = t.ID
	}
	switch {
	case t.Ops.KeyedEverywhere():
	case t.Stepwise:
		key.result = t.Result
	case t.partial:
		key.result = unknownResult
	default:
		key.result = once.EncodeResult(t.Ops.Body(), reads)
	}
	return after.put(key)
}

// toldOfFirst reports whether a repeat has got the name and the result of the commit that it repeats.
func (t *Txn) toldOfFirst(key cell) bool {
	if t.Ops.KeyedEverywhere() || t.Bare {
		return true
	}
	if key.txn.N != 0 && key.txn != t.Failure.Rival {
		return false
	}
	sawOps, saw, err := once.DecodeResult(t.Failure.Result, nil)
	wantOps, want, _ := once.DecodeResult(key.result, nil) // only unknownResult fails
	return err == nil && (key.result == unknownResult || slices.Equal(sawOps, wantOps) && slices.EqualFunc(saw, want, t.sameValue))
}

func (t *Txn) sameValue(saw, want bus.Value) bool {
	sameCount := saw.Count == want.Count || saw.Count == AnyCount
	return saw.Kind == want.Kind && saw.Amount == want.Amount && saw.Text == want.Text && sameCount && t.sameTerms(saw.Attributes, want.Attributes) &&
		slices.EqualFunc(asModelled(saw.Rows), want.Rows, func(saw, want bus.Row) bool {
			return saw.Name == want.Name && t.sameValue(saw.Value(), want.Value())
		})
}

// sameTerms compares floors, holds and expiries. The time that a key has left may be any part of its whole time to live.
func (t *Txn) sameTerms(saw, want bus.Attributes) bool {
	return t.Bare || saw.Floor == want.Floor && saw.Held == want.Held && saw.ExpiresIn <= want.ExpiresIn && (saw.ExpiresIn > 0) == (want.ExpiresIn > 0)
}

// asModelled puts idempotency keys in order, and leaves only their digests.
func asModelled(rows []bus.Row) (modelled []bus.Row) {
	for _, row := range rows {
		record, err := once.ParseRecord(row.Name, row.Text)
		if err != nil || row.ExpiresIn <= 0 {
			return rows
		}
		modelled = append(modelled, bus.Row{Name: row.Name, Kind: row.Kind, Text: string(record.Digest[:])})
	}
	slices.SortFunc(modelled, func(a, b bus.Row) int { return cmp.Compare(a.Name, b.Name) })
	return modelled
}
