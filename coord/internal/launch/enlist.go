package launch

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

// enlist gives the attempt a part at each branch that the request needs, or returns why it cannot. It may have the attempt wait
// instead.
func (l *Launcher) enlist(a *txn.Attempt) *bus.Failure {
	t := a.Txn
	if t.Homeless() {
		if f := l.placeEvents(a); f != nil || a.State().Waits() {
			return f
		}
	}
	for i := range t.Request.Ops {
		op := &t.Request.Ops[i]
		if txn.NeedsNoBranch(op) {
			continue
		}
		if f := l.enlistAt(a, op.Branch); f != nil || a.State().Waits() {
			return f
		}
	}
	if t.Key.Everywhere() {
		if f := l.enlistAll(a); f != nil || a.State().Waits() {
			return f
		}
	}
	return checkTokens(a)
}

// placeEvents picks the branch of a transaction that only publishes. A coordinator that has just started may have to wait for one.
// If a session's client knew of none, checkTokens then finds its view stale.
func (l *Launcher) placeEvents(a *txn.Attempt) *bus.Failure {
	switch branch := node.EventBranch(l.Cluster.View().Nodes); {
	case branch != "":
		a.Txn.PlaceAt(branch)
	case l.mayYetAnswer(a):
		l.Waitlist.AddUnknown(a)
	default:
		return &bus.Failure{Cause: bus.Unavailable, Detail: "an event needs a branch, and none is known"}
	}
	return nil
}

// enlistAt is enlist for one branch, at which the attempt may have a part already.
func (l *Launcher) enlistAt(a *txn.Attempt, branch string) *bus.Failure {
	if a.PartAt(branch) != nil || a.RecallPart(branch) {
		return nil
	}
	switch link := l.Cluster.Link(branch); {
	case link == nil && l.mayYetAnswer(a):
		l.Waitlist.AddUnknown(a)
	case link == nil && l.Cluster.MayExist(branch):
		return node.Unavailable(branch, node.NotHeard)
	case link == nil:
		return &bus.Failure{Cause: bus.UnknownBranch, Branch: branch}
	case link.Down() != "":
		return node.Unavailable(branch, link.Down())
	default:
		a.Enlist(link)
	}
	return nil
}

// enlistAll is for an idempotency key that names no branch. A lookup makes do with the branches that are up, since the word of
// one may settle it.
func (l *Launcher) enlistAll(a *txn.Attempt) *bus.Failure {
	key, branches := &a.Txn.Key, l.Cluster.Branches()
	switch {
	case len(branches) > 0:
	case l.mayYetAnswer(a):
		l.Waitlist.AddUnknown(a)
	default:
		return &bus.Failure{Cause: bus.Unavailable, Detail: "an idempotency key needs a branch, and none is known"}
	}
	for _, branch := range branches {
		f := l.enlistAt(a, branch)
		if a.State().Waits() {
			return nil
		}
		if f == nil {
			continue
		}
		if !key.LookingUp() {
			f.Detail += "; an idempotency key that names no branch needs every branch"
			return f
		}
		key.Skip(f)
	}
	return nil
}

// mayYetAnswer reports whether the attempt should wait for a branch that has never answered.
func (l *Launcher) mayYetAnswer(a *txn.Attempt) bool {
	return l.Cluster.Forming(a.WaitingSince()) && l.Now.Mono < a.WaitingSince()+node.StartupPeriod
}

// checkTokens returns why the request may not go out under the fencing tokens that the attempt has, or nil.
func checkTokens(a *txn.Attempt) *bus.Failure {
	t := a.Txn
	// A client that loses this coordinator asks the branches for the outcome, by the fencing tokens that it knows. It can get a
	// true answer only if no attempt prepares under a newer one.
	mayInquire := t.Prepares() && t.Client() != txn.Sessionless
	for i := range a.Parts {
		if token, first := a.Parts[i].Token, a.Parts[0].Token; node.InMemory(token) != node.InMemory(first) {
			return mixedKinds(token, first)
		}
		if mayInquire && a.Parts[i].Link.NewerThan(t.Request.View) {
			return &bus.Failure{Cause: bus.StaleView}
		}
	}
	return nil
}

// mixedKinds returns the failure of a transaction across a durable branch and one in memory, whose restart would undo its part.
// Such branches refuse to start beside each other, but may have been out of touch then. The tokens may come in either order.
func mixedKinds(inMemory, durable bus.FencingToken) *bus.Failure {
	if node.InMemory(durable) {
		inMemory, durable = durable, inMemory
	}
	return node.Unavailable(inMemory.Branch, "it is in memory, and branch "+durable.Branch+" is durable: "+node.OneKind)
}
