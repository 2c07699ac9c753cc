package launch

import (
	"slices"

	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// Submit launches a request that has just come. One that may read much first waits for room, behind those that wait already.
func (l *Launcher) Submit(a *txn.Attempt) {
	if t := a.Txn; t.Reads && (l.Budget.Crowded() || len(l.awaitingRoom) > 0) && l.Budget.MayReadMuch(t.Request.Ops) {
		l.AwaitRoom(a)
	} else {
		l.Launch(a)
	}
}

// AwaitRoom launches a request when there is room for its results, or aborts its attempt when it is Overdue.
func (l *Launcher) AwaitRoom(a *txn.Attempt) {
	a.AwaitRoom(l.Now.Mono)
	l.awaitingRoom = append(l.awaitingRoom, a)
}

// Overdue reports whether a transaction's latest request has waited for room as long as it may.
func (l *Launcher) Overdue(t *txn.Txn) bool { return l.Now.Mono-t.Request.At >= limits.RoomWait }

func (l *Launcher) flushRoom() {
	if l.Budget.Crowded() {
		if !l.roomScan.Due(*l.Now, node.ScanInterval) {
			return
		}
		l.makeRoom()
	}
	waiting := l.awaitingRoom
	l.awaitingRoom = nil
	for _, a := range waiting {
		switch {
		case !awaitsRoom(a):
		case !l.Budget.Crowded():
			a.NoteWait(l.Now.Mono)
			l.Launch(a)
		case l.Overdue(a.Txn):
			l.Protocol.Abort(a, l.Budget.NoRoom())
		default:
			l.awaitingRoom = append(l.awaitingRoom, a)
		}
	}
}

func awaitsRoom(a *txn.Attempt) bool { return a.State() == txn.AwaitingRoom }

// makeRoom takes it, if anybody needs it, from those that could keep it for ever: a request that waits for a lock at one branch
// with the values of another, and an open transaction whose client has long had its answer.
func (l *Launcher) makeRoom() {
	if !l.Budget.ResultsFull() && !slices.ContainsFunc(l.awaitingRoom, awaitsRoom) {
		return
	}
	now := *l.Now
	for _, a := range l.Attempts.List() {
		t := a.Txn
		if a.State() == txn.Finished || t.Account.ResultBytes() == 0 {
			continue
		}
		switch t.State() {
		case txn.Working:
			if a.Blocker() != nil && now.Mono-t.Request.At >= limits.IdleResults {
				l.Protocol.Interrupt(a, l.Budget.NoRoom())
			}
		case txn.Open:
			if now.Mono-t.ToldAt() >= limits.IdleResults && !node.InTransit(now, t.ToldAt(), t.Account.Answer(), l.Env.Thresholds) {
				t.Evict()
				l.Budget.ChargeResults(&t.Account, 0)
			}
		default:
		}
	}
}
