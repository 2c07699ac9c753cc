package ownership

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

var maxStandbys = threshold.New("branch.maxStandbys", 64, 1)

// freshTicks is how long a process that has missed its heartbeat is still counted on.
const freshTicks = 2

// standbys is the other processes of a durable branch that do not own it, as they have last described themselves.
type standbys struct{ all []standby }

type standby struct {
	bus.Node
	silent int // ticks since then
}

func (s *standbys) hear(n *bus.Node, thresholds threshold.Set) {
	steppedDown := func(other standby) bool {
		return other.Instance == n.Instance && other.Log == n.Log && other.Epoch >= n.Epoch
	}
	if n.Role == bus.Owner && slices.ContainsFunc(s.all, steppedDown) {
		return // its word as a standby has overtaken this
	}
	s.all = slices.DeleteFunc(s.all, func(other standby) bool { return other.Instance == n.Instance })
	if n.Role != bus.Owner && n.Role != bus.Leaving && len(s.all) < thresholds.Of(maxStandbys) {
		s.all = append(s.all, standby{Node: *n})
	}
}

func (s *standbys) tick(patience int) {
	for i := range s.all {
		s.all[i].silent++
	}
	s.all = slices.DeleteFunc(s.all, func(other standby) bool { return other.silent > patience })
}

func (s *standbys) none() bool { return len(s.all) == 0 }

func (s *standbys) has(instance uint64) bool {
	return slices.ContainsFunc(s.all, func(n standby) bool { return n.Instance == instance })
}

// best returns the one that should take over, or nil if none could.
func (s *standbys) best() (best *bus.Node) {
	for i := range s.all {
		n := &s.all[i]
		if n.silent <= freshTicks && n.Trouble == "" && (best == nil || compareCandidates(&n.Node, best) < 0) {
			best = &n.Node
		}
	}
	return best
}

// awaits reports whether one of them is reading the log, and has yet to come to an entry.
func (s *standbys) awaits(entry uint64) bool {
	return slices.ContainsFunc(s.all, func(n standby) bool { return n.Stage > bus.Cold && n.LogIndex+1 < entry })
}

// compareCandidates puts first the process that should get a vacant branch: one that can serve at once, then one that has been
// reading since the owner left, and else by rank.
func compareCandidates(a, b *bus.Node) int {
	delay := func(n *bus.Node) int {
		switch n.Stage {
		case bus.CaughtUp:
			return 0
		case bus.Moving:
			return 1
		default:
			return 2
		}
	}
	return cmp.Or(cmp.Compare(delay(a), delay(b)), cmp.Compare(a.Rank, b.Rank), cmp.Compare(a.Instance, b.Instance))
}
