// Package twophase takes an attempt from its first message to its last: it has the branches perform the operations, runs
// two-phase commit, resolves a vote that somebody wants aborted, and lets the branches forget. docs/internals/commit.md has the reasoning.
//
//	rounds.go   which round a request starts with, and which follows
//	answers.go  which answers count
//	decide.go   what the answers come to: commit, abort, resolve or give up
//	finish.go   after the decision: COMMIT, FORGET, and the end
//	outage.go   a branch that is down, has restarted, or is gone
//	send.go     the message of each state, and its repeats
//
// It owns every attempt that has a request out or is decided. It knows nothing of clients or retries, and tells a Listener what
// has become of a transaction. Of the coordinator's packages it imports txn, waitlist, budget, cluster and snapshotter.
package twophase

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/coord/internal/waitlist"
	"github.com/txbus/txbus/internal/node"
)

// Listener hears how a transaction's attempt has turned out. It may call the Protocol back.
type Listener interface {
	// Executed tells that a request has succeeded, and leaves the transaction open.
	Executed(t *txn.Txn)
	// Aborted tells that the attempt has aborted and finished. Another may follow.
	Aborted(t *txn.Txn, f *bus.Failure)
	// End tells that the transaction has committed, or that its outcome is unknown. The attempt may go on after either, so a
	// transaction that has been called unknown may be reported again, by End or by Aborted.
	End(t *txn.Txn, outcome bus.TxnState, f *bus.Failure)
}

// Config is what a Protocol works with.
type Config struct {
	Env node.Env
	Now *node.Now // the time of the step under way; only read
	// Retention is how long a commit is remembered for a client that has gone.
	Retention time.Duration

	Cluster   *cluster.Cluster
	Snapshots *snapshotter.Snapshotter[*txn.Attempt]
	Attempts  *txn.Table
	Pool      *txn.Pool
	Waitlist  *waitlist.List
	Budget    *budget.Budget
}

// Protocol is a coordinator's side of the commit protocol. Make one with New.
type Protocol struct {
	Config
	listener Listener
	sender   sender
	resends  node.ResendLimiter
}

// New returns a Protocol. ReportTo must follow, before any other call.
func New(cfg Config) *Protocol { return &Protocol{Config: cfg, sender: newSender(cfg.Env)} }

// ReportTo sets the Listener.
func (p *Protocol) ReportTo(l Listener) { p.listener = l }

// Scan ends the waits that have run out, and repeats the messages that may have been lost.
func (p *Protocol) Scan() {
	all := p.Attempts.List()
	for _, a := range all {
		switch state := a.State(); {
		case state.Waits():
			p.probeAwaited(a)
		case state.Votes():
			p.reviewDoubt(a)
		case state == txn.AwaitingClient:
			p.reviewRetention(a)
		}
	}
	p.resends.Round(len(all), p.Env.Thresholds, func(i int) bool {
		a := all[i]
		due := a.AwaitsAnswer() && !wouldSwamp(a) && a.Resend.Due(*p.Now)
		if due {
			p.sender.sendPending(a)
			p.sendDoubts(a)
		}
		return due
	})
}

// probeAwaited asks again for a sign of life from those of a waiting attempt's branches that any attempt waits for.
func (p *Protocol) probeAwaited(a *txn.Attempt) {
	for i := range a.Parts {
		if l := a.Parts[i].Link; p.Waitlist.Awaits(l) {
			p.Cluster.Probe(*p.Now, l)
		}
	}
}
