package executor

import "github.com/txbus/txbus/internal/prefetch"

// Prefetch has the processor fetch the write set's first accesses into its cache.
func (ws *WriteSet[O]) Prefetch() {
	for _, a := range ws.first {
		if a != nil {
			prefetch.Of(a)
		}
	}
}

// PrefetchKeys does the same for their locks and accounts.
func (e *Executor[O]) PrefetchKeys(ws *WriteSet[O]) {
	for _, a := range ws.first {
		if a == nil {
			return
		}
		e.locks.table.Prefetch(&a.request)
		if a.hasSlot {
			e.committed.store.Prefetch(a.slot)
		}
	}
}
