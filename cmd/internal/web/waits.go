package web

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/inspect"
)

const maxQueues = 20

// queue is those who wait for the same transaction on the same key.
type queue struct {
	Key     string `json:"key"`
	Blocker string `json:"blocker"`
	Length  int    `json:"length"`
	First   string `json:"first"`
}

// queuesOf returns the longest queues, longest first, and how many waits there are in all of them and the rest.
func queuesOf(status *inspect.Status) (queues []*queue, waits int) {
	queues = []*queue{}
	found := map[[2]string]*queue{}
	locks, _ := status.Locks()
	for _, l := range locks {
		if l.WaitsFor == "" {
			continue
		}
		id := [2]string{l.Key, l.WaitsFor}
		q := found[id]
		if q == nil {
			q = &queue{Key: safe.Text(l.Key), Blocker: l.WaitsFor, First: l.Txn}
			found[id] = q
			queues = append(queues, q)
		}
		q.Length++
		waits++
	}
	slices.SortStableFunc(queues, func(a, b *queue) int { return cmp.Compare(b.Length, a.Length) })
	return queues[:min(len(queues), maxQueues)], waits
}
