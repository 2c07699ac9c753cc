package coord

import (
	"math"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// tally is what the answers so far come to.
type tally struct {
	pending   bool
	committed bool         // a participant knows that it has committed
	unsure    *part        // a participant cannot say
	refusal   *bus.Failure // a participant has refused, for a cause of the system
	failure   *bus.Failure // the first operation that failed, in line order
	known     int          // every line before this one has succeeded
	failedAt  int
}

func (a *attempt) tally() tally {
	lines := len(a.txn.ops)
	y := tally{known: lines, failedAt: math.MaxInt}
	for i := range a.parts {
		p := &a.parts[i]
		next := lines // a NO comes after all the lines
		if p.done < int(p.lines.count) {
			next = p.lines.at(p.done)
		}
		y.known = min(y.known, next)
		if p.pending && a.txn.once && (i == 0 || a.txn.everywhere()) {
			y.known = 0 // that the idempotency key is new counts only with the log behind it
		}
		switch {
		case p.pending:
			y.pending = true
		case p.standing == bus.Committed:
			y.committed = true
		case p.standing <= bus.Prepared:
		case p.standing != bus.Aborted && a.phase == voting:
			y.unsure = p
		case p.failure == nil:
			y.refusal = node.Unavailable(p.token.Branch, "it has given the transaction up")
		case !p.failure.Cause.Answers():
			y.refusal = p.failure
		case next < y.failedAt || p.failure.Cause == bus.Repeat:
			y.failure, y.failedAt = p.failure, next
		}
	}
	return y
}

func (a *attempt) awaitsValues() bool {
	return slices.ContainsFunc(a.parts, func(p part) bool { return p.pending && p.standing == bus.Running && anyReads(p.ops) })
}

func anyReads(ops []bus.Op) bool {
	return slices.ContainsFunc(ops, func(op bus.Op) bool { return op.Verb.Reads() })
}

// collect gathers the values of the first n lines, in order. If they are too large, or some are missing,
// it leaves none; it reports false for the former.
func (a *attempt) collect(n int, thresholds threshold.Set) bool {
	t := a.txn
	if t.outcome != nil {
		return true
	}
	t.done, t.values = n, nil
	if !t.reads {
		return true
	}
	var taken []int
	size := 0
	for i := range t.ops[:n] {
		if !t.ops[i].Verb.Reads() {
			continue
		}
		if taken == nil {
			taken = make([]int, len(a.parts))
		}
		at := slices.IndexFunc(a.parts, func(p part) bool { return p.token.Branch == t.ops[i].Branch })
		if taken[at] == len(a.parts[at].values) {
			t.values = nil
			f := a.parts[at].failure
			return f == nil || f.Cause != bus.TooLarge // a branch that finds them too large sends none
		}
		t.values = append(t.values, a.parts[at].values[taken[at]])
		taken[at]++
		size += t.values[len(t.values)-1].Size()
		if size > thresholds.Of(limits.ReadBytes) {
			t.values = nil
			if a.phase != voting {
				t.done = 0
			}
			return false
		}
	}
	return true
}
