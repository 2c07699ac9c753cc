package plaintext

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// Nobody knows a plain-text transaction's other branches, so its votes cannot place it before or after a snapshot. It takes effect
// at its first COMMIT instead. A snapshot's pause holds those back, and every branch is asked whether it has had one for the name.

// maxDeferredBytes bounds the requests that wait for the end of a pause. Past it the snapshot is given up.
var maxDeferredBytes = threshold.New("plaintext.maxDeferredBytes", 8<<20, 0, 150)

// deferredMemory is about what such a request takes besides its subject and its text.
const deferredMemory = 64

type deferred struct {
	reply string
	text  []byte
}

func (a *Adapter) postpone(reply string, text []byte) {
	a.deferred = append(a.deferred, deferred{reply, slices.Clone(text)})
	a.deferredBytes += deferredMemory + len(reply) + len(text)
	if a.deferredBytes > a.Proc.Thresholds.Of(maxDeferredBytes) {
		a.Snapshots.Drop(a.Snapshots.Paused())
	}
}

// Resume handles the requests that have waited, at the end of a pause.
func (a *Adapter) Resume() {
	requests := a.deferred
	a.deferred, a.deferredBytes = nil, 0
	for _, r := range requests {
		a.Receive(r.reply, r.text)
	}
}

// HadCommitted answers a snapshot's question about a name that is prepared at another branch: had this one had its COMMIT when it
// paused? The vote there came the question's PreparedFor before this branch's pause, give or take the spread.
func (n *Names) HadCommitted(q *bus.Vote, pausedAt, spread time.Duration) bus.TxnState {
	before := time.Duration(q.PreparedFor)
	votedAt, slack := pausedAt-before, spread+before/1000 // two clocks do not run quite alike
	switch s := n.lastCommit[q.Txn.Coord]; {
	case s == nil && n.forgottenAt < votedAt-slack:
		return bus.Running
	case s != nil && !s.replayed && before < longAgo && s.committedAt > votedAt+slack:
		return bus.Prepared
	}
	return bus.Unknown // it may have been forgotten, or the commit may be of an earlier transaction with that name
}
