// Package idempotency is what a coordinator knows of one transaction's idempotency key: where it is reserved, and whether it
// must be looked up before a failure may be reported.
//
// A transaction reserves its key with its first operation. bus.OnceAt does so on the branch that it names. bus.Once does so on
// every branch, so any two uses of the key meet, whatever their operations, and whichever branches have been added between them.
//
// "Already committed" outranks every other answer. Among operations it does so by coming first. But an attempt may be refused
// before its key has been looked at. That refusal is then withheld, and a lookup follows: an attempt that only reserves the key,
// and aborts. The refusal is reported only if the key turns out to be new.
//
// It imports bus and budget.
package idempotency

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/internal/invariant"
)

// Key is a transaction's idempotency key. The zero value is that of a transaction without one.
type Key struct {
	state    state
	branch   string       // where it is reserved, or "" for every branch
	withheld *bus.Failure // while lookingUp
}

type state uint8

const (
	absent     state = iota
	unverified       // the latest request reserves it
	lookingUp        // that request has been refused, and a lookup has taken its place
	verified         // an earlier request has reserved it, and found it new
)

// Of returns the key that an operation reserves.
func Of(op *bus.Op) Key { return Key{state: unverified, branch: op.Branch} }

// Present reports whether the transaction has a key.
func (k *Key) Present() bool { return k.state != absent }

// Everywhere reports whether the key is reserved on every branch.
func (k *Key) Everywhere() bool { return k.Present() && k.branch == "" }

// Branch returns the branch that the key names, which stores the transaction's result with it. It is "" if there is none.
func (k *Key) Branch() string { return k.branch }

// ReservedAt reports whether a branch has a say in whether the key is new.
func (k *Key) ReservedAt(branch string) bool {
	return k.Everywhere() || k.Present() && k.branch == branch
}

// Verify notes that a request has succeeded, and with it any reservation that it made.
func (k *Key) Verify() {
	invariant.Check(k.state != lookingUp, "a lookup aborts")
	if k.state == unverified {
		k.state = verified
	}
}

// Preempted reports whether the coordinator's own limit on reads has ended the request, perhaps before the key's branch had
// answered. Unless a lookup can follow, such a failure must not be reported as it is.
func (k *Key) Preempted(f *bus.Failure) bool {
	return f == budget.ReadTooMuchSoFar && (k.state == unverified || k.state == lookingUp)
}

// NeedsLookup reports whether a failure may hide that the key has committed.
func (k *Key) NeedsLookup(f *bus.Failure) bool {
	switch f.Cause {
	case bus.Unavailable, bus.UnknownBranch, bus.Busy, bus.Invalid:
		return k.Present() && (k.Everywhere() || f.Branch != k.branch)
	case bus.KeyReused:
		return k.Everywhere() // another branch may have it for these very operations
	default:
		return k.Preempted(f)
	}
}

// BeginLookup withholds a failure until the key has been looked up.
func (k *Key) BeginLookup(f *bus.Failure) {
	invariant.Check(k.state == unverified, "only a key that may have committed is looked up, and only once")
	k.state, k.withheld = lookingUp, f
}

// LookingUp reports whether the transaction's attempts are lookups by now.
func (k *Key) LookingUp() bool { return k.state == lookingUp }

// Skip notes that a lookup does without a branch, and why. The key may be there, so the client is to hear a failure that makes
// another try worth while.
func (k *Key) Skip(why *bus.Failure) {
	invariant.Check(k.state == lookingUp, "only a lookup does without a branch")
	if k.withheld.Cause != bus.Unavailable && k.withheld.Cause != bus.KeyReused {
		k.withheld = why
	}
}

// AfterLookup returns the failure to report, given the one that has ended the lookup. A lookup that finds the key new ends as
// Canceled, and so does one that its client has canceled.
func (k *Key) AfterLookup(f *bus.Failure, canceled bool) *bus.Failure {
	if f.Cause == bus.Canceled && !canceled {
		return k.withheld
	}
	return f
}
