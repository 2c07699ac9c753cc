package executor

import "github.com/txbus/txbus/internal/prefetch"

// Prefetch hints at the draft's first accesses.
func (d *WriteSet[O]) Prefetch() {
	for _, a := range d.first {
		if a != nil {
			prefetch.Of(a)
		}
	}
}

// PrefetchKeys hints at their locks and accounts.
func (b *Executor[O]) PrefetchKeys(d *WriteSet[O]) {
	for _, a := range d.first {
		if a == nil {
			return
		}
		b.locks.Prefetch(&a.request)
		if a.stored {
			b.store.Prefetch(a.slot)
		}
	}
}
