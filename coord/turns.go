package coord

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

// turns has the branches store their events one after another. That is only good manners: each append is conditional on
// the stream's last message, so of two at once one would be refused, and plain subscribers would see its events again.
type turns struct {
	port       *node.Port
	subjects   bus.Subjects
	thresholds threshold.Set

	queue []turn // the first has been granted, if until is not zero
	until time.Duration
}

type turn struct {
	branch string
	seq    uint64
}

func (all *turns) receive(from string, m *bus.Message) {
	at := slices.IndexFunc(all.queue, func(t turn) bool { return t.branch == from && (m.Kind == bus.KindTurn || t.seq == m.Seq) })
	if at >= 0 {
		all.remove(at)
	}
	if m.Kind == bus.KindTurn && len(all.queue) < all.thresholds.Of(maxTurns) {
		all.queue = append(all.queue, turn{from, m.Seq})
	}
}

func (all *turns) remove(at int) {
	if all.queue = slices.Delete(all.queue, at, at+1); at == 0 {
		all.until = 0
	}
}

// flush grants the next turn, and returns when to call it again.
func (all *turns) flush(now node.Now) time.Duration {
	if all.until != 0 && now.Mono >= all.until {
		all.remove(0)
	}
	if len(all.queue) == 0 {
		return node.Never
	}
	if next := all.queue[0]; all.until == 0 {
		all.until = now.Mono + turnTime
		all.port.Send(all.subjects.BranchControl(next.branch), &bus.Message{Kind: bus.KindGrant, Seq: next.seq})
	}
	return all.until
}
