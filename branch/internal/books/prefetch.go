package books

import "github.com/txbus/txbus/internal/prefetch"

// Prefetch hints at the draft's first accesses.
func (d *Draft[O]) Prefetch() {
	for _, a := range d.first {
		if a != nil {
			prefetch.Of(a)
		}
	}
}

// PrefetchKeys hints at their locks and accounts.
func (b *Books[O]) PrefetchKeys(d *Draft[O]) {
	for _, a := range d.first {
		if a == nil {
			return
		}
		b.locks.Prefetch(&a.claim)
		if a.stored {
			b.store.Prefetch(a.slot)
		}
	}
}
