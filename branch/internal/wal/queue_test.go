package wal

import (
	"slices"
	"testing"

	"github.com/txbus/txbus/internal/node"
)

func TestAQueueKeepsItsPlaceAmongTheWaiters(t *testing.T) {
	var got, want []int
	w, q := Memory(node.Now{}, 1), NewQueue(func(n int) { got = append(got, n) }, nil)
	for n := range 300 {
		want = append(want, n)
		if n%5 == 0 {
			w.Sync(func() { got = append(got, n) })
		} else {
			w.Eventually(node.Now{}, q.Then(n))
		}
		switch n % 70 {
		case 10, 30, 50:
			w.Pump(node.Now{})
		case 20:
			w.Pause()
		case 60:
			w.Resume()
		}
	}
	w.Pump(node.Now{})
	w.Resume()
	if !slices.Equal(got, want) || len(q.items) != 0 {
		t.Errorf("got %v, with %d left", got, len(q.items))
	}
}
