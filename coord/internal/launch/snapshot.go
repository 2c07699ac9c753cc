package launch

import (
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

// A read-only transaction's attempt is like any other, but that its requests name a snapshot, and that it has nothing to confirm
// at its end.

// awaitSnapshot has a read-only attempt wait for a snapshot, unless it has one, and reports whether it waits. One that has read
// nothing may still change its snapshot, which it does once if that lacks a branch which is up by now.
func (l *Launcher) awaitSnapshot(a *txn.Attempt) bool {
	if t := a.Txn; t.ContinuesSnapshot() {
		a.Reader = l.Snapshots.Share(t.Kept.Reader)
		return false
	}
	if a.Reader == nil && l.mayYetAnswer(a) && l.Cluster.Lacks() { // a later request may read that branch
		l.Waitlist.AddUnknown(a)
		return true
	}
	var needs []string
	for i := range a.Parts {
		needs = append(needs, a.Parts[i].Token.Branch)
	}
	if a.Reader != nil { // it has its snapshot, since nothing but OnSnapshot ends the wait for that
		snapshot := a.Reader.Snapshot()
		if a.SnapshotFixed || !slices.ContainsFunc(needs, func(branch string) bool { return !snapshot.Has(branch) }) {
			return false
		}
		l.Snapshots.Leave(a.Reader)
	}
	a.Reader, a.SnapshotFixed = l.Snapshots.Want(*l.Now, a, needs), len(needs) > 0
	a.AwaitSnapshot()
	return true
}

// OnSnapshot takes the news that an attempt has its snapshot, or why it gets none.
func (l *Launcher) OnSnapshot(a *txn.Attempt, f *bus.Failure) {
	if f != nil {
		l.Protocol.Abort(a, f)
	} else {
		l.Launch(a)
	}
}

// bindToSnapshot gives the parts that the request reads the fencing tokens of the owners that have the snapshot. It returns why
// one cannot be read, or nil.
func bindToSnapshot(a *txn.Attempt) *bus.Failure {
	for i := range a.Parts {
		part := &a.Parts[i]
		if len(part.Ops) == 0 {
			continue
		}
		a.SnapshotFixed = true
		switch link, taken := part.Link, a.SnapshotAt(part); {
		case link.Down() != "":
			return node.Unavailable(part.Token.Branch, link.Down())
		case taken == nil:
			return node.Unavailable(part.Token.Branch, "it was not known when the snapshot began")
		case taken.Failure != nil:
			return taken.Failure
		case link.Moving():
			return link.Handover()
		case !node.SameOwner(taken.Token, link.FencingToken):
			return link.Restarted(taken.Token, "it has restarted since the snapshot began")
		default:
			part.Token = taken.Token
		}
	}
	return nil
}
