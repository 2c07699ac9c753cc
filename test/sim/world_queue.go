package sim

import (
	"time"

	"github.com/txbus/txbus/internal/node"
)

// event is a call, a packet's arrival, or else a process's timer.
type event struct {
	at     time.Duration
	seq    uint64 // keeps events of one instant in order
	call   func()
	to     *Process
	packet *node.Packet
}

// eventQueue is a binary heap. It is the simulator's inner loop, where container/heap would box every event.
type eventQueue struct {
	heap []event
	seq  uint64
}

func (q *eventQueue) empty() bool { return len(q.heap) == 0 }

func (q *eventQueue) next() time.Duration { return q.heap[0].at }

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.seq < other.seq
}

func (q *eventQueue) push(e event) {
	q.seq++
	e.seq = q.seq
	q.heap = append(q.heap, e)
	i := len(q.heap) - 1
	for ; i > 0 && e.before(&q.heap[(i-1)/2]); i = (i - 1) / 2 {
		q.heap[i] = q.heap[(i-1)/2]
	}
	q.heap[i] = e
}

func (q *eventQueue) pop() event {
	first, n := q.heap[0], len(q.heap)-1
	last, i := q.heap[n], 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && q.heap[child+1].before(&q.heap[child]) {
			child++
		}
		if !q.heap[child].before(&last) {
			break
		}
		q.heap[i], i = q.heap[child], child
	}
	q.heap[i] = last
	q.heap = q.heap[:n]
	return first
}
