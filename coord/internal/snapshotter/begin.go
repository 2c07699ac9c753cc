package snapshotter

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/node"
)

// begin starts a cut if a reader wants one, and it is time. Otherwise it returns when to try again.
//
// Every branch that can takes part, since an undecided vote on one that is read may have participants anywhere.
func (k *Snapshotter[T]) begin(now node.Now) (wake time.Duration, begun bool) {
	k.waiting = slices.DeleteFunc(k.waiting, func(r *Reader[T]) bool { return r.left })
	switch {
	case len(k.waiting) == 0:
		return node.Never, false
	case now.Mono < k.notBefore:
		return k.notBefore, false
	}
	silent, awaited := k.askSilent(now)
	content := func(r *Reader[T]) bool {
		return !slices.ContainsFunc(silent, func(branch string) bool { return slices.Contains(r.needs, branch) && r.waitsFor(now, branch) })
	}
	if awaited || !slices.ContainsFunc(k.waiting, content) {
		return now.Mono + node.ScanInterval, false
	}
	k.last++
	k.markedAt = now.Mono
	c := &Snapshot{N: k.last, readers: 1, began: now.Mono} // the Cutter is its first reader
	for _, branch := range k.cluster.Branches() {
		p := &Part{Token: bus.FencingToken{Branch: branch}, link: k.cluster.Link(branch)}
		switch why := unfit(p.link); {
		case why != "":
			p.Failure = node.Unavailable(branch, why)
		case p.link.Moving():
			p.Failure = p.link.Handover()
			p.missed = anyNeeds(k.waiting, branch)
		case slices.Contains(silent, branch):
			p.Failure = tooLate(branch)
			p.missed = anyNeeds(k.waiting, branch)
		case k.lagging[branch].misses >= 2 && now.Mono-k.lagging[branch].at < node.PatienceTime && !anyNeeds(k.waiting, branch):
			p.Failure = tooLate(branch) // the others have paused for it often enough
		default:
			p.Token, p.marked, p.pending = p.link.FencingToken, true, true
			delete(k.asked, p.link)
		}
		c.parts = append(c.parts, p)
	}
	k.making, k.open = c, append(k.open, c)
	return 0, true
}

// unfit returns why a branch can take no part in a cut, or "".
func unfit(l *cluster.Link) string {
	const wasDown = "it was down when the snapshot began: "
	switch {
	case l == nil:
		return wasDown + node.NotHeard
	case l.Down() != "":
		return wasDown + l.Down()
	}
	return ""
}

// askSilent asks the branches that have not been heard lately for a sign of life, before any is paused for their sake. It
// returns those that have given none, and whether any of them still has time.
func (k *Snapshotter[T]) askSilent(now node.Now) (silent []string, awaited bool) {
	asked := map[*cluster.Link]time.Duration{}
	for _, branch := range k.cluster.Branches() {
		l := k.cluster.Link(branch)
		if unfit(l) != "" {
			continue
		}
		since, was := k.asked[l]
		if !was {
			since = now.Mono
		}
		asked[l] = since
		if l.Moving() || !l.HeardSince(since-cluster.Freshness) {
			if !l.Moving() { // its next owner will call
				k.cluster.Ask(now, l)
			}
			silent = append(silent, branch)
			awaited = awaited || now.Mono-since < patience
		}
	}
	k.asked = asked
	return silent, awaited
}
