package cluster

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Freshness is how recently a branch must have been heard from to be sent a PREPARE or a BARRIER. If it has just died, the
// first leaves the outcome unknown and the other participants' locks held, and the second keeps the other branches
// paused. So after a longer silence, which means that there is little load, the coordinator spends a round trip on asking.
const Freshness = 20 * time.Millisecond

// Link is the coordinator's numbered connection to a branch's owner. Its exported fields are only to be read.
type Link struct {
	bus.Node
	Ops, Control string // the branch's subjects: for transactions, and for heartbeats and probes
	History      bool   // its owner keeps a history of changes, and so wants each transaction's metadata

	seq       uint64 // of the latest status
	since     uint64 // the view in which Epoch and Link were first as they are
	silent    int    // ticks since that status
	patience  int    // how many such ticks make it suspected
	heardAt   time.Duration
	probedAt  time.Duration
	forgotten bool
	dataLoss  string // a warning that it has come back without some of its log, or ""
}

// Silent returns the ticks since the branch's last status.
func (l *Link) Silent() int { return l.silent }

// Suspected reports whether the branch has been silent for too long.
func (l *Link) Suspected() bool { return l.silent > l.patience }

// Forgotten reports whether the branch will never answer, and is no longer among the links.
func (l *Link) Forgotten() bool { return l.forgotten }

// Down returns why the branch cannot be used, or "". One that is Moving is not down.
func (l *Link) Down() string {
	switch {
	case l.Suspected():
		return "it does not answer"
	case l.Moving():
		return ""
	}
	return l.Trouble
}

// Moving reports whether the branch is between two owners, so that work for it should wait. That ends with the next owner's
// status, or when neither of them has been heard for too long.
func (l *Link) Moving() bool { return l.Stage == bus.Moving && !l.Suspected() }

// Handover returns the failure of what was begun under an owner that is going, or has gone.
func (l *Link) Handover() *bus.Failure { return node.Handover(l.Branch, "it is changing hands") }

// Restarted returns the failure of what was begun under a former owner's fencing token. If the new owner has the same log, that
// counts as a handover, and another try can go on from there.
func (l *Link) Restarted(token bus.FencingToken, why string) *bus.Failure {
	f := node.Unavailable(l.Branch, why)
	f.Handover = l.Succeeds(token)
	return f
}

// Succeeds reports whether the link's owner has taken over the log of an earlier fencing token.
func (l *Link) Succeeds(token bus.FencingToken) bool {
	return l.Durable && l.Log == token.Log && l.Epoch > token.Epoch && !node.InMemory(token)
}

// NewerThan reports whether a client with this view lacks the link's fencing token.
func (l *Link) NewerThan(view uint64) bool { return l.since > view }

// Hear notes a sign that the owner is alive.
func (l *Link) Hear(now node.Now) { l.heardAt = now.Mono }

// HeardSince reports whether there has been such a sign at this time or later.
func (l *Link) HeardSince(at time.Duration) bool { return l.heardAt >= at }

// yieldsTo reports whether another owner takes the place of the link's. Epochs tell that only within one log.
func (l *Link) yieldsTo(n *bus.Node) bool {
	switch {
	case l.Epoch == 0 || l.Suspected():
		return true
	case l.Durable != n.Durable || l.Log != n.Log:
		return l.Trouble != ""
	}
	return n.Epoch > l.Epoch
}
