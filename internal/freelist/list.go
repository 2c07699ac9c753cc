// Package freelist keeps objects that a state machine has finished with, for reuse. Allocating costs a transaction more than its
// work does: new memory is not in the processor's cache, and it makes work for the garbage collector.
//
// Unlike a sync.Pool, a List returns the same object in every run of the simulator. It imports prefetch and bus/threshold.
package freelist

import (
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/prefetch"
)

// maxFree is how many objects a List keeps.
var maxFree = threshold.New("freelist.maxFree", 8192, 0, 2)

// prefetchAhead is how many Takes in advance an object is prefetched.
const prefetchAhead = 2

// List is a free list for one type. The zero value is empty.
type List[T any] struct {
	Thresholds threshold.Set
	free       []*T
}

// Take returns a zero T.
func (l *List[T]) Take() *T {
	last := len(l.free) - 1
	if last < 0 {
		return new(T)
	}
	item := l.free[last]
	l.free[last] = nil
	l.free = l.free[:last]
	if last >= prefetchAhead {
		prefetch.Of(l.free[last-prefetchAhead])
	}
	var zero T
	*item = zero // here and not in Give, since the caller is about to touch all of it anyway
	return item
}

// Give returns a T that nothing refers to any more. It is not cleared yet, so whatever it points to stays reachable.
func (l *List[T]) Give(item *T) {
	if len(l.free) < l.Thresholds.Of(maxFree) {
		l.free = append(l.free, item)
	}
}
