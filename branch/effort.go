package branch

import "github.com/txbus/txbus/bus"

// countEffort counts a transaction that is about to end here, and the time since its first operation came. One that a former
// owner began is left out.
func (p *participant) countEffort(t *txn, final state) {
	if t.arrivedAt == 0 {
		return
	}
	effort := &p.port.Effort
	effort.Transactions++
	effort.Time += p.now.Mono - t.arrivedAt
	t.arrivedAt = 0
	// One that has only read ends without a commit, and a snapshot's reader in the same way as an abort.
	refused := t.standing == bus.Aborted && (t.cut == nil || t.failure != nil)
	if final != committed && (t.hasVoted() || refused) {
		effort.Aborted++
	}
}
