// Package launch gets a request ready to go out. It enlists the branches that the request names, holds the request back while
// sending it would be unwise, and then starts its first round.
//
// A request waits for room for its results (room.go), for a branch (here, and enlist.go), or for a snapshot (snapshot.go). Each
// time that a wait ends, Launch looks at everything again.
//
// It owns the attempts that are Ready or wait. Of the coordinator's packages it imports twophase, txn, waitlist, budget, cluster
// and snapshotter.
package launch

import (
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/coord/internal/twophase"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/coord/internal/waitlist"
	"github.com/txbus/txbus/internal/node"
)

// Config is what a Launcher works with.
type Config struct {
	Env node.Env
	Now *node.Now // the time of the step under way; only read

	Cluster   *cluster.Cluster
	Snapshots *snapshotter.Snapshotter[*txn.Attempt]
	Attempts  *txn.Table
	Waitlist  *waitlist.List
	Budget    *budget.Budget
	Protocol  *twophase.Protocol
}

// Launcher launches a coordinator's requests. Make one with New.
type Launcher struct {
	Config
	awaitingRoom []*txn.Attempt // in the order of their coming; one that is aborted meanwhile stays listed
	roomScan     node.Timer
}

// New returns a Launcher.
func New(cfg Config) *Launcher { return &Launcher{Config: cfg} }

// Launch sends the latest request of an attempt's transaction to the branches, or has it wait for a branch or a snapshot, or
// aborts the attempt.
func (l *Launcher) Launch(a *txn.Attempt) {
	t := a.Txn
	a.Launch(l.Now.Mono)
	if f := l.enlist(a); f != nil {
		a.NoteWait(l.Now.Mono)
		l.Protocol.Abort(a, f)
		return
	}
	if a.State().Waits() || l.awaitHandover(a) || t.Prepares() && l.awaitSignsOfLife(a) || t.Usage.ReadOnly && l.awaitSnapshot(a) {
		return
	}
	a.NoteWait(l.Now.Mono)
	a.Assign()
	if t.Usage.ReadOnly {
		if f := bindToSnapshot(a); f != nil {
			l.Protocol.Abort(a, f)
			return
		}
	}
	l.Protocol.Start(a)
}

// awaitHandover has the request wait for a branch that is between two owners, and reports whether there is one. It can wait only
// if the attempt has sent nothing there.
func (l *Launcher) awaitHandover(a *txn.Attempt) bool {
	for i := range a.Parts {
		if part := &a.Parts[i]; part.Count == 0 && part.Link.Moving() {
			l.Waitlist.Add(a, part.Link)
			return true
		}
	}
	return false
}

// awaitSignsOfLife probes the participants that have been silent, has the request wait for the first, and reports whether there
// are any. See cluster.Freshness.
func (l *Launcher) awaitSignsOfLife(a *txn.Attempt) bool {
	for i := range a.Parts {
		link := a.Parts[i].Link
		if link.HeardSince(a.WaitingSince() - cluster.Freshness) {
			continue
		}
		l.Cluster.Probe(*l.Now, link)
		if !a.State().Waits() {
			l.Waitlist.Add(a, link)
		}
	}
	return a.State().Waits()
}

// Flush launches the requests whose branch has been heard from, and those that there is room for.
func (l *Launcher) Flush() {
	l.Waitlist.ReleaseWoken(l.Launch)
	l.flushRoom()
}

// Tick tries again the requests that wait for a branch that has never answered, since their time may be up.
func (l *Launcher) Tick() {
	l.Waitlist.ReleaseUnknown(l.Launch)
	l.Waitlist.ReleaseWoken(l.Launch)
}

// LinkChanged tries again the requests that may have been waiting for a link, which may be new.
func (l *Launcher) LinkChanged(link *cluster.Link) {
	l.Waitlist.Wake(link)
	l.Waitlist.ReleaseUnknown(l.Launch)
}
