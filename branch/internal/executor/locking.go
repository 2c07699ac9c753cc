package executor

import (
	"strings"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/once"
)

// closePrefix starts the lock that closing an account takes besides the account's own. So whoever needs only that the account exists
// need not stop its writers. Like once.LockPrefix it has a space, which no key's name has.
const closePrefix = "CLOSE "

func isIdempotencyKey(lockName string) bool { return strings.HasPrefix(lockName, once.LockPrefix) }

// isKey reports whether a lock is that of an account, a text value or a hold.
func isKey(lockName string) bool { return !strings.Contains(lockName, " ") }

// lockManager takes and releases the locks of write sets. It makes their accesses, and keeps the locks on keys in step with those
// on ranges.
type lockManager[O comparable] struct {
	table      *lock.Table[O]
	ranges     rangeLocks[O]
	escrow     escrow[O]
	free       freelist.List[access[O]]
	thresholds threshold.Set
}

func newLockManager[O comparable](table *lock.Table[O], s *store.Store, left *budget, thresholds threshold.Set) lockManager[O] {
	return lockManager[O]{
		table: table, ranges: newRangeLocks(table, left, thresholds), escrow: escrow[O]{table: table, store: s},
		free: freelist.List[access[O]]{Thresholds: thresholds}, thresholds: thresholds,
	}
}

// access returns a write set's access to a lock, which it creates if need be. A proxy lock on the name becomes that access.
func (m *lockManager[O]) access(ws *WriteSet[O], name string) *access[O] {
	if a := ws.lookup(name); a != nil {
		return a
	}
	if a := ws.ranges.proxy(name); a != nil {
		m.ranges.forgetProxy(ws, a)
		return ws.add(a, m.thresholds)
	}
	return ws.add(ws.bind(m.free.Take(), name), m.thresholds)
}

// accessFor is access for the lock of an operation's own Name.
func (m *lockManager[O]) accessFor(ws *WriteSet[O], op *bus.Op) *access[O] {
	if op.Verb.Spec().Target != bus.TargetIdempotencyKey {
		return m.access(ws, op.Name)
	}
	if a := ws.lookup(once.LockPrefix + op.Name); a != nil { // which, unlike access, keeps no name and so allocates none
		return a
	}
	return m.access(ws, once.LockPrefix+op.Name)
}

// lock takes the lock of an access, in the mode that was planned or else that the operation needs. If that is not free, it returns
// the request.
func (m *lockManager[O]) lock(ws *WriteSet[O], a *access[O], writes bool, now int64) (blocked *lock.Request[O], why refusal) {
	mode := bus.Shared
	if writes || a.plan == bus.Exclusive {
		mode = bus.Exclusive
	}
	if mode != bus.Shared && m.ranges.count > 0 && !m.ranges.addProxies(a.request.Name) {
		return nil, tooManyProxies
	}
	held, escrowed := false, false
	if a.plan == bus.Escrow {
		held, escrowed = m.escrow.acquire(ws, a, now)
	}
	if !escrowed {
		held = ws.acquire(m.table, a, mode, now)
	}
	if !held {
		return &a.request, refusal{}
	}
	return nil, refusal{}
}

// release gives up a write set's ranges, locks and escrow, and leaves it with no access.
func (m *lockManager[O]) release(ws *WriteSet[O]) {
	m.ranges.release(ws)
	for _, a := range ws.keys {
		if a.reserved {
			m.escrow.unreserve(a)
		}
		m.table.Release(&a.request)
		if m.ranges.proxies > 0 {
			m.ranges.dropIdleProxies(a.request.Name)
		}
		if !ws.wasBlocked {
			*a = access[O]{} // or it would keep its owner and its value
			m.free.Give(a)
		}
	}
	ws.keys, ws.first, ws.byName = nil, [2]*access[O]{}, nil
}

// obstacle names another write set's lock or range that a change to a key would show through, or else is empty. Own may be nil.
//
// An escrow lock is none: only an account is ever in escrow, and freeing a hold commutes with that. Nor is a range that is still being
// acquired, as it has not been read.
func (m *lockManager[O]) obstacle(own *WriteSet[O], name string) string {
	switch mode := m.table.Mode(name); {
	case mode == bus.Escrow, own != nil && own.lookup(name) != nil && own.lookup(name).request.Held() == bus.Exclusive:
		return ""
	case mode != 0:
		return name
	}
	for r := range m.ranges.covering(name) {
		if r != r.writeSet.ranges.pending {
			return "the range " + r.Prefix
		}
	}
	return ""
}
