package coord

import (
	"github.com/txbus/txbus/bus"
)

// An idempotency key is claimed by the first operation of its transaction. That of bus.OnceAt is on the branch that it names.
// That of bus.Once is on every branch, so any two uses of it meet, whatever their operations, and whichever branches have been
// added between them.
//
// "Already committed" outranks every other answer. Among operations it does so by coming first. But a branch may refuse an attempt
// before the key has been looked at. Then the refusal is held, and a lookup follows: an attempt with nothing but the claim, which aborts.

// everywhere reports whether the latest request claims a key on every branch.
func (t *txn) everywhere() bool { return t.ops.KeyedEverywhere() }

// claims reports whether the latest request claims a key.
func (t *txn) claims() bool { return t.ops.IdempotencyKey() != nil }

// enlistAll pins the attempt to every branch. A lookup makes do with those that are up, since the word of one may settle it.
func (m *machine) enlistAll(a *attempt) *bus.Failure {
	t := a.txn
	branches := m.cluster.Branches()
	switch {
	case len(branches) > 0:
	case m.mayYetAnswer(a):
		m.parking.parkEarly(a)
	default:
		return &bus.Failure{Cause: bus.Unavailable, Detail: "an idempotency key needs a branch, and none is known"}
	}
	for _, name := range branches {
		f := m.enlistAt(a, name)
		if a.parked {
			return nil
		}
		if f == nil {
			continue
		}
		if t.held == nil {
			f.Detail += "; an idempotency key that names no branch needs every branch"
			return f
		}
		if t.held.Cause != bus.Unavailable && t.held.Cause != bus.KeyReused {
			t.held = f // the key may be there, so another try is worth while
		}
	}
	return nil
}

// needsLookup reports whether a failure may hide that the transaction's key has committed.
func (t *txn) needsLookup(f *bus.Failure) bool {
	switch f.Cause {
	case bus.Unavailable, bus.UnknownBranch, bus.Busy, bus.Invalid:
		return t.once && (t.everywhere() || f.Branch != t.ops[0].Branch)
	case bus.KeyReused:
		return t.everywhere() // another branch may have it for these very operations
	default:
		return false
	}
}

// afterLookup returns the failure to report, given how the lookup has ended. The one that is held counts only for a key that is new.
func (t *txn) afterLookup(f *bus.Failure) *bus.Failure {
	if f.Cause == bus.Canceled && !t.canceled {
		return t.held
	}
	return f
}
