package txn

import (
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
)

// Attempt is one try of a transaction, under an ID of its own. It talks to its branches in rounds: a message to each, and their
// answers. A Table makes one.
type Attempt struct {
	ID     bus.TxnID
	Txn    *Txn
	state  AttemptState
	Parts  []Part
	Resend node.Backoff // times the repeats of the round under way

	wait         wait
	interruption *bus.Failure // see Resolve
	firstLost    *Part        // see GiveUp
	doubt        doubt

	// Reader is a read-only attempt's use of a snapshot, and nil for any other.
	Reader *Reader
	// SnapshotFixed tells that the Reader was asked for, or has been used, with branches named. It is not changed after that.
	SnapshotFixed bool
	// shelved has the parts of a read-only attempt's earlier requests that the latest does not name. A backup would otherwise go
	// over every branch for each page.
	shelved map[string]Part

	ResultBytes int    // what the branches keep of its latest results, until they hear that it has finished
	Operator    string // the subject on which `txbus abort` awaits its end, or ""

	firstParts [2]Part // the memory of Parts, unless there are more
}

// doubt is whether a participant whose vote is missing is down, and since when.
type doubt struct {
	inDoubt bool
	since   time.Duration
}

// Enlist adds a part for a branch, under the fencing token that its link has now.
func (a *Attempt) Enlist(l *cluster.Link) {
	invariant.Check(a.state == Ready, "no branch joins a request that is out")
	a.Parts = append(a.Parts, Part{}) // and filled in place, which spares a copy
	p := &a.Parts[len(a.Parts)-1]
	p.Link, p.Token = l, l.FencingToken
}

// Assign gives each part its operations of the latest request.
func (a *Attempt) Assign() {
	invariant.Check(a.state == Ready, "no operations are assigned to a request that is out")
	for i := range a.Parts {
		a.Parts[i].assign(a.Txn.Request.Ops)
	}
}

// PartAt returns the attempt's part at a branch, or nil. The attempt may be nil.
func (a *Attempt) PartAt(branch string) *Part {
	if a != nil {
		for i := range a.Parts {
			if a.Parts[i].Token.Branch == branch {
				return &a.Parts[i]
			}
		}
	}
	return nil
}

// AwaitsAnswer reports whether any part is pending.
func (a *Attempt) AwaitsAnswer() bool {
	for i := range a.Parts {
		if a.Parts[i].Pending() {
			return true
		}
	}
	return false
}

func (a *Attempt) anyAnswered(reported bus.TxnState) bool {
	for i := range a.Parts {
		if p := &a.Parts[i]; !p.Pending() && p.Reported == reported {
			return true
		}
	}
	return false
}

// Blocker returns a lock that the attempt is known to wait for, with its holder, or nil.
func (a *Attempt) Blocker() *bus.Failure {
	for i := range a.Parts {
		if blocker := a.Parts[i].blocker; blocker != nil {
			return blocker
		}
	}
	return nil
}

// Missing returns a participant that is down and has not answered, or nil.
func (a *Attempt) Missing() *Part {
	for i := range a.Parts {
		if p := &a.Parts[i]; p.Pending() && p.Link.Down() != "" {
			return p
		}
	}
	return nil
}

// ReviewDoubt notes whether a vote is Missing, which puts the attempt in doubt.
func (a *Attempt) ReviewDoubt(now time.Duration) {
	invariant.Check(a.state.Votes(), "only an undecided vote can be in doubt")
	if inDoubt := a.Missing() != nil; inDoubt != a.doubt.inDoubt {
		a.doubt = doubt{inDoubt: inDoubt, since: now}
	}
}

// InDoubt reports whether the last ReviewDoubt found the attempt in doubt, and since when it has been.
func (a *Attempt) InDoubt() (since time.Duration, inDoubt bool) {
	return a.doubt.since, a.doubt.inDoubt
}

// SnapshotAt returns a read-only attempt's snapshot at a part's branch, or nil if that branch was not known when it was taken.
func (a *Attempt) SnapshotAt(p *Part) *snapshotter.Part {
	return a.Reader.Snapshot().Part(p.Token.Branch)
}

func (a *Attempt) shelveParts() {
	if a.shelved == nil {
		a.shelved = map[string]Part{}
	}
	for _, p := range a.Parts {
		a.shelved[p.Token.Branch] = p
	}
	a.Parts = a.Parts[:0]
}

// RecallPart brings back into Parts the part that a read-only attempt has had at a branch, and reports whether there was one.
func (a *Attempt) RecallPart(branch string) bool {
	p, shelved := a.shelved[branch]
	if shelved {
		a.Parts = append(a.Parts, p)
		delete(a.shelved, branch)
	}
	return shelved
}

// RecallParts brings all of them back, for the attempt's end, which every branch that it has read must hear of.
func (a *Attempt) RecallParts() {
	if len(a.shelved) == 0 {
		return
	}
	for _, branch := range slices.Sorted(maps.Keys(a.shelved)) {
		a.RecallPart(branch)
	}
}
