package sim

import (
	"slices"
	"time"
)

// With one link cut and nothing else amiss, every node can still be reached by way of another. These are how long
// it may then take to settle a transaction that is in doubt, to end any, and to find a coordinator that can serve.
const (
	doubtTime  = 5 * time.Second
	endTime    = 45 * time.Second
	detourTime = 15 * time.Second
)

// cutOneLink cuts the link that a message is crossing, or else one from its end to some node.
func (f *faults) cutOneLink(p, other *Process) {
	if p == other {
		other = pick(f.World, f.slots...).Process
	}
	isCaller := func(p *Process) bool {
		_, is := p.Machine.(*listener)
		return is
	}
	if p == other || isCaller(p) || isCaller(other) {
		return
	}
	f.left--
	f.Note(p.Name, "loses its link to %s", other.Name)
	f.cutLink = []*Host{p.Host, other.Host}
	f.Net.Part(p.Host, other.Host, time.Hour)
	f.extend(8)
	f.watchDoubts(nil)
}

// watchDoubts fails if a branch is in doubt about one transaction for long. Since has when each was first seen so.
func (f *faults) watchDoubts(since map[string]time.Duration) {
	if f.healed {
		return
	}
	doubts := map[string]time.Duration{}
	for _, sl := range f.slots {
		for _, lock := range sl.Report(true).Locks {
			for _, holder := range lock.Holders {
				if holder.Missing == "" {
					continue
				}
				first, known := since[holder.Txn]
				if !known {
					first = f.now
				}
				if f.now-first > doubtTime {
					f.Failf("with one link cut and nobody down, %s stays in doubt about %s", sl.Name, holder.Txn)
				}
				doubts[holder.Txn] = first
			}
		}
	}
	f.After(time.Second, func() { f.watchDoubts(doubts) })
}

// outliveCut checks that the cluster gets on without the link.
func (s *scenario) outliveCut() {
	s.left = 0
	if !s.RunUntil(endTime, s.finished) {
		s.Failf("with one link cut, a transaction has not ended within %v", endTime)
	}
	spare := slices.ContainsFunc(s.slots, func(sl *slot) bool {
		return sl.branch == "" && !slices.Contains(s.faults.cutLink, sl.Host)
	})
	if !spare {
		return
	}
	s.operator.aborts = 0
	for _, d := range s.drivers {
		s.insist(d.client, s.audit(), detourTime)
	}
}
