package sim

import (
	"slices"
	"time"
)

// With two hosts partitioned and nothing else amiss, every node can still be reached by way of another. These are how long
// it may then take to resolve a transaction that is in doubt, to end any, and to find a coordinator that can serve.
const (
	doubtTime  = 5 * time.Second
	endTime    = 45 * time.Second
	detourTime = 15 * time.Second
)

// oneLink is a lasting partition between two hosts, in a seed that has no other fault.
type oneLink struct {
	*World
	cluster *cluster
	load    *load

	ends  []*Host // the two, once they have been partitioned
	ended bool
}

func (l *oneLink) isCut() bool { return l.ends != nil }

// sparesACoordinator reports whether one of those can still reach every host.
func (l *oneLink) sparesACoordinator() bool {
	return slices.ContainsFunc(l.cluster.slotsOf(""), func(sl *slot) bool { return !slices.Contains(l.ends, sl.Host) })
}

// cut partitions two processes. Given the same one twice, it picks a node as the other. It reports false, and does nothing, if it
// has no two that can work around a partition: a Caller cannot.
func (l *oneLink) cut(p, other *Process) bool {
	if p == other {
		other = pick(l.World, l.cluster.slots...).Process
	}
	isCaller := func(p *Process) bool {
		_, is := p.Machine.(*listener)
		return is
	}
	if p == other || isCaller(p) || isCaller(other) {
		return false
	}
	l.Note(p.Name, "loses its link to %s", other.Name)
	l.ends = []*Host{p.Host, other.Host}
	l.Net.Partition(p.Host, other.Host, time.Hour)
	l.load.extend(8)
	l.watchDoubts(nil)
	return true
}

// watchDoubts fails if a branch is in doubt about one transaction for long. Since has when each was first seen so.
func (l *oneLink) watchDoubts(since map[string]time.Duration) {
	if l.ended {
		return
	}
	doubts := map[string]time.Duration{}
	for _, sl := range l.cluster.slots {
		for _, lock := range sl.Report(true).Locks {
			for _, holder := range lock.Holders {
				if holder.Missing == "" {
					continue
				}
				first, known := since[holder.Txn]
				if !known {
					first = l.now
				}
				if l.now-first > doubtTime {
					l.Failf("with two hosts partitioned and nobody down, %s stays in doubt about %s", sl.Name, holder.Txn)
				}
				doubts[holder.Txn] = first
			}
		}
	}
	l.After(time.Second, func() { l.watchDoubts(doubts) })
}
