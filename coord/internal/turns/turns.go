// Package turns has the branches store their events one branch at a time. Safety does not rest on it: each append is conditional
// on the stream's last message. But of two appends at once one would be refused, and plain subscribers would see its events again.
//
// It owns the queue of branches that have asked for a turn. It imports bus, threshold and node.
package turns

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// turnTime is how long a branch may keep the others waiting.
const turnTime = 400 * time.Millisecond

var maxTurns = threshold.New("coord.maxTurns", 1024, 1)

// Queue grants turns in the order in which they were asked for. Make one with New.
type Queue struct {
	port       *node.Port
	subjects   bus.Subjects
	thresholds threshold.Set

	turns []turn
	until time.Duration // when the first turn ends, or zero if it has not been granted
}

type turn struct {
	branch string
	seq    uint64
}

// New returns an empty Queue.
func New(env node.Env, subjects bus.Subjects) *Queue {
	return &Queue{port: env.Port, subjects: subjects, thresholds: env.Thresholds}
}

// Receive takes a branch's TURN, which replaces any that it has in the queue, or its YIELD, which ends the turn that it names.
func (q *Queue) Receive(branch string, m *bus.Message) {
	at := slices.IndexFunc(q.turns, func(t turn) bool { return t.branch == branch && (m.Kind == bus.KindTurn || t.seq == m.Seq) })
	if at >= 0 {
		q.remove(at)
	}
	if m.Kind == bus.KindTurn && len(q.turns) < q.thresholds.Of(maxTurns) {
		q.turns = append(q.turns, turn{branch, m.Seq})
	}
}

func (q *Queue) remove(at int) {
	q.turns = slices.Delete(q.turns, at, at+1)
	if at == 0 {
		q.until = 0
	}
}

// Flush grants the next turn, and returns when to call it again.
func (q *Queue) Flush(now node.Now) time.Duration {
	if q.until != 0 && now.Mono >= q.until {
		q.remove(0)
	}
	if len(q.turns) == 0 {
		return node.Never
	}
	if next := q.turns[0]; q.until == 0 {
		q.until = now.Mono + turnTime
		q.port.Send(q.subjects.BranchControl(next.branch), &bus.Message{Kind: bus.KindGrant, Seq: next.seq})
	}
	return q.until
}
