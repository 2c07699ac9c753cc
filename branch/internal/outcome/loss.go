package outcome

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A participant that has lost its state cannot say how it voted. The survivors must agree all the same, and none may simply abort:
// a COMMIT may be on its way to another. So one that hears "lost" gives up first. It logs that it will not commit on the
// coordinator's word, and from then on answers "lost" itself. It aborts when all the others have said so, and commits if one of them
// has committed.
//
// A "committed" may be a late word from the very participant that has lost its state. So after giving up, a survivor believes only
// the answers to questions that it has asked since. Those questions say that it has given up, and a "committed" to any other is
// marked provisional. Such an answer waits for the log: a commit that a crash takes back, or a former owner's, binds no survivor.

// Abandoned reports whether a participant will never answer, because an operator has forgotten its branch.
func (s *Resolver) Abandoned(t *txn.Txn, token bus.FencingToken) bool {
	return s.Monitor.Info.Roster.Lost(token) || slices.Contains(t.Abandoned, token.Branch)
}

// OnBranchesForgotten hears from `txbus forget`. No register knows a branch in memory, so there this is the only word of it, and it
// holds for the transactions so far.
func (s *Resolver) OnBranchesForgotten(gone []bus.FencingToken) {
	s.Monitor.Refresh()
	roster := node.Roster{Forgotten: gone}
	for _, c := range s.Txns.Coordinators.Sorted() {
		for _, t := range c.Txns.All() {
			for _, token := range t.Tokens {
				named := slices.ContainsFunc(gone, func(g bus.FencingToken) bool { return g.Branch == token.Branch })
				if named && (node.InMemory(token) || roster.Lost(token)) && !s.Abandoned(t, token) {
					t.Abandoned = append(t.Abandoned, token.Branch)
				}
			}
		}
	}
}
