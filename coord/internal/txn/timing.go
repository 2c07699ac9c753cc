package txn

import (
	"time"

	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/node"
)

// What an attempt tells its transaction's Timeline, for the log of slow transactions.

// wait is what an attempt's requests have been held back for.
type wait struct {
	since    time.Duration // when the latest request was first tried
	link     *cluster.Link // the last link that any has waited for, or nil
	handover bool          // some such link was between two owners
}

// WaitingSince returns when the latest request was first tried.
func (a *Attempt) WaitingSince() time.Duration { return a.wait.since }

// NoteWait counts the time for which the latest request has been held back.
func (a *Attempt) NoteWait(now time.Duration) {
	if waited := now - a.wait.since; waited >= node.Noticeable {
		a.Txn.Timeline.NoteWait(waited, a.awaited())
	}
}

func (a *Attempt) awaited() string {
	switch l := a.wait.link; {
	case a.state == AwaitingRoom:
		return "room for its results"
	case l == nil && a.Reader != nil:
		return "a snapshot"
	case l == nil:
		return "a branch that had not been heard of"
	case a.wait.handover:
		return "the handover of branch " + l.Branch
	default:
		return "a word from branch " + l.Branch
	}
}

// NoteOutage counts the time for which a part has waited in vain, if the owner that it asked has gone. A wait for a lock is
// counted as that.
func (a *Attempt) NoteOutage(now time.Duration, p *Part) {
	gone := p.Link.Suspected() || !node.SameOwner(p.Token, p.Link.FencingToken)
	if gone && p.Pending() && p.blocker == nil && a.Txn.state != Ended {
		a.Txn.Timeline.NoteOutage(now, p.Token.Branch)
	}
}

func (a *Attempt) endRound(now time.Duration) {
	for i := range a.Parts {
		if p := &a.Parts[i]; p.blocker != nil {
			a.Txn.Timeline.AbandonWait(now, &p.lockWait, p.Token.Branch, p.blocker)
		}
	}
	a.Txn.Timeline.EndRound()
}
