package branch

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A participant that has lost its state cannot say how it voted. The survivors must agree all the same, and none may
// simply abort: a COMMIT may be on its way to another. So one that hears "lost" gives up first. It logs that it will
// not commit on the coordinator's word, and from then on answers "lost" itself. It aborts when all the others have
// said so, and commits if one of them has committed.
//
// That one may have been the loser itself, whose word is late. So after giving up it believes only the answers to
// questions that it has asked since: those say that it has given up, and a "committed" to any other says "ask again".
// Such an answer waits for the log. A commit that a crash takes back, or a former owner's, binds no other survivor.

// giveUp notes that a participant's vote is lost.
func (p *participant) giveUp(t *txn) {
	if t.givenUp || t.state != prepared {
		return
	}
	t.givenUp = true
	t.needProof()
	p.write(&record.Record{Kind: record.GiveUp, Txn: t.id})
}

// lost reports whether a participant will never answer, because an operator has forgotten its branch.
func (p *participant) lost(t *txn, token bus.FencingToken) bool {
	return p.info.Roster.Lost(token) || slices.Contains(t.forgottenAt, token.Branch)
}

// onForgotten is `txbus forget`. No register knows a branch in memory, so there this is the only word of it, and it
// holds for the transactions so far.
func (p *participant) onForgotten(gone []bus.FencingToken) {
	p.lookWanted = true
	roster := node.Roster{Forgotten: gone}
	for _, c := range p.peers.byName {
		for _, t := range c.txns.All() {
			for _, token := range t.tokens {
				named := slices.ContainsFunc(gone, func(g bus.FencingToken) bool { return g.Branch == token.Branch })
				if named && (node.InMemory(token) || roster.Lost(token)) && !p.lost(t, token) {
					t.forgottenAt = append(t.forgottenAt, token.Branch)
				}
			}
		}
	}
}
