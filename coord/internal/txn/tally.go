package txn

import (
	"math"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// Tally is what the branches' answers to a request come to so far. Its positions count the operations of the client's request.
type Tally struct {
	Pending   bool         // a branch has yet to answer
	Committed bool         // a participant knows that it has committed
	Unsure    *Part        // a participant that cannot say how it has voted
	Refusal   *bus.Failure // a branch has refused, for a cause of the system
	Failure   *bus.Failure // the earliest operation that has failed, or a NO, which stands after the last operation
	FailedAt  int          // the position of that
	Succeeded int          // every operation before this position has succeeded
}

// FailureIsFirst reports whether there is a Failure, and no earlier operation can still fail. Only that one is what the client
// would have got by running its operations one at a time.
func (y *Tally) FailureIsFirst() bool { return y.Failure != nil && y.Succeeded >= y.FailedAt }

// Tally adds up the parts.
func (a *Attempt) Tally() Tally {
	all := len(a.Txn.Request.Ops)
	y := Tally{Succeeded: all, FailedAt: math.MaxInt}
	for i := range a.Parts {
		p := &a.Parts[i]
		next := all
		if p.Done < int(p.positions.count) {
			next = p.positions.of(p.Done)
		}
		y.Succeeded = min(y.Succeeded, next)
		if !p.Pending() {
			y.addAnswer(p, next, a.state.Votes())
			continue
		}
		y.Pending = true
		if a.Txn.Key.ReservedAt(p.Token.Branch) {
			y.Succeeded = 0 // the key counts as new only with the final answer, which has a read barrier behind it
		}
	}
	return y
}

// addAnswer adds a part that is not pending. Next is the position of its first operation that has not succeeded.
func (y *Tally) addAnswer(p *Part, next int, voting bool) {
	switch p.Reported {
	case bus.Running, bus.Prepared:
	case bus.Committed:
		y.Committed = true
	case bus.Aborted:
		y.addFailure(p, next)
	default:
		if voting {
			y.Unsure = p
		} else {
			y.addFailure(p, next)
		}
	}
}

func (y *Tally) addFailure(p *Part, at int) {
	switch {
	case p.Failure == nil:
		y.Refusal = node.Unavailable(p.Token.Branch, "it has given the transaction up")
	case !p.Failure.Cause.Deterministic():
		y.Refusal = p.Failure
	case at < y.FailedAt || p.Failure.Cause == bus.Repeat:
		y.Failure, y.FailedAt = p.Failure, at
	}
}

// AwaitsValues reports whether a branch has yet to send what the request has read there.
func (a *Attempt) AwaitsValues() bool {
	return slices.ContainsFunc(a.Parts, func(p Part) bool { return p.Pending() && p.Reported == bus.Running && AnyReads(p.Ops) })
}

// CountValues counts the values that a part has just had, and returns the memory that those of all the parts take.
func (a *Attempt) CountValues(p *Part) (memory int) {
	p.memory = limits.Memory(p.Values)
	for i := range a.Parts {
		memory += a.Parts[i].memory
	}
	return memory
}

// ReadSize returns what the values so far count towards limits.ReadBytes.
func (a *Attempt) ReadSize() (size int) {
	for i := range a.Parts {
		for j := range a.Parts[i].Values {
			size += a.Parts[i].Values[j].Size()
		}
	}
	return size
}

// Collect makes the transaction's Answer of the first n operations, with their values in order. If those are too large, or some
// are missing, it leaves none; it reports false for the former.
func (a *Attempt) Collect(n int, thresholds threshold.Set) bool {
	t := a.Txn
	if t.state == Ended {
		return true
	}
	answer := &t.Answer
	answer.Done, answer.Values = n, nil
	if !t.Reads {
		return true
	}
	var taken []int // how many values of each part
	size := 0
	for i := range t.Request.Ops[:n] {
		op := &t.Request.Ops[i]
		if !op.Verb.Reads() {
			continue
		}
		if taken == nil {
			taken = make([]int, len(a.Parts))
		}
		at := slices.IndexFunc(a.Parts, func(p Part) bool { return p.Token.Branch == op.Branch })
		p := &a.Parts[at]
		if taken[at] == len(p.Values) {
			answer.Values = nil
			return p.Failure == nil || p.Failure.Cause != bus.TooLarge // a branch that finds them too large sends none
		}
		answer.Values = append(answer.Values, p.Values[taken[at]])
		size += p.Values[taken[at]].Size()
		taken[at]++
		if size > thresholds.Of(limits.ReadBytes) {
			answer.Values = nil
			if !a.state.Votes() {
				answer.Done = 0
			}
			return false
		}
	}
	return true
}
