package wal

import "github.com/txbus/txbus/bus/threshold"

// previewed is how many items a Queue shows at a time.
var previewed = threshold.New("wal.previewed", 32, 1, 2)

// Queue lets very many wait for one Writer without a closure each. It rests on the Writer's calling those who wait in order.
type Queue[T any] struct {
	// Preview, unless it is nil, is shown the next few items before they are done. It may only prefetch.
	Preview func([]T)

	thresholds threshold.Set

	items []T
	next  int
	shown int    // how many from next on
	call  func() // takes the next item
}

// NewQueue returns a Queue that hands its items to done.
func NewQueue[T any](done func(T), thresholds threshold.Set) *Queue[T] {
	q := &Queue[T]{thresholds: thresholds}
	q.call = func() { done(q.take()) }
	return q
}

// Then returns what to give to Sync or Eventually, at once, in place of func() { done(item) }.
func (q *Queue[T]) Then(item T) func() {
	q.items = append(q.items, item)
	return q.call
}

func (q *Queue[T]) take() T {
	if q.Preview != nil {
		if q.shown == 0 {
			q.shown = min(q.thresholds.Of(previewed), len(q.items)-q.next)
			q.Preview(q.items[q.next:][:q.shown])
		}
		q.shown--
	}
	item := q.items[q.next]
	q.next++
	if 2*q.next >= len(q.items) {
		left := copy(q.items, q.items[q.next:])
		clear(q.items[left:])
		q.items, q.next = q.items[:left], 0
	}
	return item
}
