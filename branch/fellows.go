package branch

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

var maxFellows = threshold.New("branch.maxFellows", 64, 1)

// freshTicks is how long a process that has missed its heartbeat is still counted on.
const freshTicks = 2

// fellows is the other processes of a durable branch that do not own it, as they have last described themselves.
type fellows struct{ all []fellow }

type fellow struct {
	bus.Node
	silent int
}

func (f *fellows) hear(n *bus.Node, thresholds threshold.Set) {
	steppedDown := func(other fellow) bool {
		return other.Instance == n.Instance && other.Log == n.Log && other.Epoch >= n.Epoch
	}
	if n.Role == bus.Owner && slices.ContainsFunc(f.all, steppedDown) {
		return // its word as a standby has overtaken this
	}
	f.all = slices.DeleteFunc(f.all, func(other fellow) bool { return other.Instance == n.Instance })
	if n.Role != bus.Owner && n.Role != bus.Leaving && len(f.all) < thresholds.Of(maxFellows) {
		f.all = append(f.all, fellow{Node: *n})
	}
}

func (f *fellows) tick(patience int) {
	for i := range f.all {
		f.all[i].silent++
	}
	f.all = slices.DeleteFunc(f.all, func(other fellow) bool { return other.silent > patience })
}

func (f *fellows) none() bool { return len(f.all) == 0 }

func (f *fellows) has(instance uint64) bool {
	return slices.ContainsFunc(f.all, func(n fellow) bool { return n.Instance == instance })
}

// best returns the one that should take over, or nil if none could.
func (f *fellows) best() (best *bus.Node) {
	for i := range f.all {
		n := &f.all[i]
		if n.silent <= freshTicks && n.Trouble == "" && (best == nil || compareClaims(&n.Node, best) < 0) {
			best = &n.Node
		}
	}
	return best
}

// awaits reports whether one of them is reading the log, and has yet to come to an entry.
func (f *fellows) awaits(entry uint64) bool {
	return slices.ContainsFunc(f.all, func(n fellow) bool { return n.Stage > bus.Cold && n.LogIndex+1 < entry })
}

// compareClaims puts first the process with the better claim to a vacant branch: one that can serve at once, then one that has
// been reading since the owner left, and else by rank.
func compareClaims(a, b *bus.Node) int {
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
