package vote

import (
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/internal/prefetch"
)

// Prefetch hints at the memory that the commits of these transactions will touch. Each pass follows the pointers that the one
// before has fetched.
func (v *Voter) Prefetch(txns []*txn.Txn) {
	for _, t := range txns {
		prefetch.Of(t)
	}
	for _, t := range txns {
		t.WriteSet.Prefetch()
	}
	for _, t := range txns {
		v.Exec.PrefetchKeys(&t.WriteSet)
	}
}

// prefetchVotes is for votes that have become durable. Only a sole participant's goes on to commit.
func (v *Voter) prefetchVotes(txns []*txn.Txn) {
	if txns[0].OnePhase() {
		v.Prefetch(txns)
		return
	}
	for _, t := range txns {
		prefetch.Of(t)
	}
}
