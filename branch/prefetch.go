package branch

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/prefetch"
)

// Expect is part of node.Expectant.
func (m *machine) Expect(messages []bus.Message) {
	if m.self.Role != bus.Owner {
		return
	}
	txns := make([]*txn, 0, 128)
	for i := range messages {
		if messages[i].Kind != bus.KindCommit {
			continue
		}
		if t := m.p.find(messages[i].Txn); t != nil {
			txns = append(txns, t)
		}
	}
	m.p.prefetch(txns)
}

// prefetch hints at what commits will touch. Each pass follows the pointers that the one before has fetched.
func (p *participant) prefetch(txns []*txn) {
	for _, t := range txns {
		prefetch.Of(t)
	}
	for _, t := range txns {
		t.writeSet.Prefetch()
	}
	for _, t := range txns {
		p.exec.PrefetchKeys(&t.writeSet)
	}
}

// prefetchVotes is for votes that have landed. Only a sole participant's goes on to commit.
func (p *participant) prefetchVotes(txns []*txn) {
	if txns[0].onePhase() {
		p.prefetch(txns)
		return
	}
	for _, t := range txns {
		prefetch.Of(t)
	}
}
