package inspect

import (
	"slices"
	"time"

	"github.com/txbus/txbus/internal/nodereport"
)

// Top is the most contended keys, on some branches.
type Top struct {
	// Keys is the worst first. Omitted is how many more the branches have told of.
	Keys    []HotKey `json:"keys"`
	Omitted int      `json:"omitted"`
	// Branches are those that the keys are from. Unanswered have no owner that has answered, and Untold one that has sent no figures.
	Branches   []Coverage `json:"branches"`
	Unanswered []string   `json:"unanswered"`
	Untold     []string   `json:"untold"`
}

// HotKey is the waits, wounds and refusals on one key or range. Key is BRANCH.name.
type HotKey struct {
	Key string `json:"key"`
	nodereport.Contended
}

// Coverage tells how far back a branch's figures go, and whether some did not fit its answer.
type Coverage struct {
	Branch    string        `json:"branch"`
	Period    time.Duration `json:"period_ns"`
	Truncated bool          `json:"truncated"`
}

// Top ranks the keys of a Status that was surveyed with detail. No branches means all, and so does a limit of zero.
func (s *Status) Top(branches []string, limit int) *Top {
	owners := map[string]*Node{}
	known := slices.Clone(s.Unowned)
	for i := range s.Nodes {
		// An owner that has been replaced may not know it yet.
		if n := &s.Nodes[i]; n.IsOwner() && (owners[n.Name] == nil || owners[n.Name].Epoch < n.Epoch) {
			owners[n.Name], known = n, append(known, n.Name)
		}
	}
	if len(branches) == 0 {
		branches = known
	}
	top := &Top{Keys: []HotKey{}, Branches: []Coverage{}, Unanswered: []string{}, Untold: []string{}}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(branches))) {
		switch n := owners[name]; {
		case n == nil:
			top.Unanswered = append(top.Unanswered, name)
		case n.ContendedFor == 0:
			top.Untold = append(top.Untold, name)
		default:
			top.Branches = append(top.Branches, Coverage{Branch: name, Period: n.ContendedFor, Truncated: n.MoreContended})
			for _, c := range n.Contended {
				top.Keys = append(top.Keys, HotKey{Key: name + "." + c.Name, Contended: c})
			}
		}
	}
	slices.SortStableFunc(top.Keys, func(a, b HotKey) int { return nodereport.WorstFirst(a.Contended, b.Contended) })
	if limit > 0 && len(top.Keys) > limit {
		top.Keys, top.Omitted = top.Keys[:limit], len(top.Keys)-limit
	}
	return top
}
