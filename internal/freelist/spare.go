// Package freelist keeps the memory of what a machine has finished with, for the next of its kind. New memory costs a
// transaction more than its work does: the processor has none of it at hand, and the collector must make up for it.
//
// Unlike a sync.Pool, a List gives the same piece in every run of the simulator. It imports prefetch and threshold.
package freelist

import (
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/prefetch"
)

// most is how many pieces a List keeps.
var most = threshold.New("spare.most", 8192, 0, 2)

// ahead is how many are on their way into the cache.
const ahead = 2

// List is spare values of one type. The zero value is empty.
type List[T any] struct {
	Thresholds threshold.Set
	pieces     []*T
}

// Take returns a zero T.
func (l *List[T]) Take() *T {
	last := len(l.pieces) - 1
	if last < 0 {
		return new(T)
	}
	piece := l.pieces[last]
	l.pieces[last] = nil
	l.pieces = l.pieces[:last]
	if last >= ahead {
		prefetch.Of(l.pieces[last-ahead])
	}
	var zero T
	*piece = zero // only now, since the caller is about to touch all of it
	return piece
}

// Give may keep a T that nothing refers to any more, and so whatever that points to.
func (l *List[T]) Give(piece *T) {
	if len(l.pieces) < l.Thresholds.Of(most) {
		l.pieces = append(l.pieces, piece)
	}
}
