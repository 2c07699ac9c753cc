package snapshotter

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/node"
)

// begin starts a snapshot if a reader wants one, and it is time. Otherwise it returns when to try again.
//
// Every branch takes part if it can, since an undecided vote on a branch that is read may have participants anywhere.
func (s *Snapshotter[T]) begin(now node.Now) (wake time.Duration, begun bool) {
	s.waiting = slices.DeleteFunc(s.waiting, func(r *Reader[T]) bool { return r.left })
	switch {
	case len(s.waiting) == 0:
		return node.Never, false
	case now.Mono < s.notBefore:
		return s.notBefore, false
	}
	silent, awaited := s.probeSilent(now)
	canStart := func(r *Reader[T]) bool {
		return !slices.ContainsFunc(silent, func(branch string) bool { return slices.Contains(r.needs, branch) && r.waitsFor(now, branch) })
	}
	if awaited || !slices.ContainsFunc(s.waiting, canStart) {
		return now.Mono + node.ScanInterval, false
	}
	s.last++
	s.barrierAt = now.Mono
	snap := &Snapshot{N: s.last, readers: 1, began: now.Mono} // the Snapshotter is its first reader
	for _, branch := range s.cluster.Branches() {
		p := &Part{Token: bus.FencingToken{Branch: branch}, link: s.cluster.Link(branch)}
		switch why := unfit(p.link); {
		case why != "":
			p.Failure = node.Unavailable(branch, why)
		case p.link.Moving():
			p.Failure = p.link.Handover()
			p.missed = anyNeeds(s.waiting, branch)
		case slices.Contains(silent, branch):
			p.Failure = tooLate(branch)
			p.missed = anyNeeds(s.waiting, branch)
		case s.lagging[branch].misses >= 2 && now.Mono-s.lagging[branch].at < node.PatienceTime && !anyNeeds(s.waiting, branch):
			p.Failure = tooLate(branch) // the others have paused for it often enough
		default:
			p.Token, p.hasBarrier, p.pending = p.link.FencingToken, true, true
			delete(s.probed, p.link)
		}
		snap.parts = append(snap.parts, p)
	}
	s.taking, s.open = snap, append(s.open, snap)
	return 0, true
}

// unfit returns why a branch can take no part in a snapshot, or "".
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

// probeSilent probes the branches that have not been heard lately, before any is paused for their sake. It
// returns those that have not answered, and whether any of them still has time.
func (s *Snapshotter[T]) probeSilent(now node.Now) (silent []string, awaited bool) {
	probed := map[*cluster.Link]time.Duration{}
	for _, branch := range s.cluster.Branches() {
		l := s.cluster.Link(branch)
		if unfit(l) != "" {
			continue
		}
		since, was := s.probed[l]
		if !was {
			since = now.Mono
		}
		probed[l] = since
		if l.Moving() || !l.HeardSince(since-cluster.Freshness) {
			if !l.Moving() { // its next owner will announce itself
				s.cluster.Probe(now, l)
			}
			silent = append(silent, branch)
			awaited = awaited || now.Mono-since < patience
		}
	}
	s.probed = probed
	return silent, awaited
}
