package txn

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/slowlog"
	"github.com/txbus/txbus/internal/invariant"
)

type partState uint8

const (
	idle     partState = iota // no answer is awaited
	sent                      // one is
	received                  // and the branch is known to have the request, since it has said that that waits for a lock
)

// Part is an attempt's dealings with one branch.
type Part struct {
	Link  *cluster.Link
	Token bus.FencingToken // the attempt can use the branch under no other
	Count uint64           // the operations sent in all its requests

	// The latest request to the branch.
	state       partState
	End         bus.End
	KeepsValues bool // it ends what an earlier round has performed, and the branch is to keep that round's values for the vote
	Ops         []bus.Op
	positions   positions

	// What has come of it.
	Reported bus.TxnState
	Done     int
	Values   []bus.Value
	Failure  *bus.Failure
	memory   int          // of the Values, when they were last counted
	blocker  *bus.Failure // the lock that it waits for; nil while it is idle
	lockWait slowlog.LockWait
}

// positions tells where a part's operations stand among those of the client's request.
type positions struct {
	first, count int32
	scattered    *[]int32 // or nil, if they follow each other
}

func (ps positions) of(i int) int {
	if ps.scattered != nil {
		return int((*ps.scattered)[i])
	}
	return int(ps.first) + i
}

// Pending reports whether an answer is awaited.
func (p *Part) Pending() bool { return p.state != idle }

// Received reports whether the branch is known to have the request that is pending, so that a probe will do for a repeat.
func (p *Part) Received() bool { return p.state == received }

// Blocked takes a WAITING, which says that done operations have succeeded. It reports whether that names a new holder of a lock.
func (p *Part) Blocked(now time.Duration, t *Txn, msg *bus.Message, done int) (news bool) {
	invariant.Check(p.Pending(), "only a request that is out can wait for a lock")
	t.Timeline.NoteBlocker(now, &p.lockWait, p.blocker, msg.Failure)
	t.Timeline.NoteSpent(p.Token.Branch, msg.Spent)
	news = msg.Failure != nil && (p.blocker == nil || p.blocker.Rival != msg.Failure.Rival)
	// A PREPARE that follows its operations has none to wait in, so this would be a late copy from the round before it.
	if len(p.Ops) > 0 {
		p.state = received
	}
	p.Done, p.Values, p.blocker = done, msg.Values, msg.Failure
	return news
}

// Answered takes a RESULT, which says that done operations have succeeded. One that answers no operations leaves those of the
// round before as they are.
func (p *Part) Answered(now time.Duration, t *Txn, msg *bus.Message, done int) {
	invariant.Check(p.Pending(), "a request has one answer")
	t.Timeline.NoteBlocker(now, &p.lockWait, p.blocker, nil)
	t.Timeline.NoteSpent(p.Token.Branch, msg.Spent)
	p.Settle(msg.State)
	p.Failure = msg.Failure
	if len(p.Ops) > 0 {
		p.Done, p.Values = done, msg.Values
	}
}

// Settle ends any wait for the branch, with no more than its answer known.
func (p *Part) Settle(reported bus.TxnState) {
	p.state, p.Reported, p.Failure, p.blocker = idle, reported, nil, nil
}

// Acknowledged ends the wait for an answer to COMMIT or FORGET.
func (p *Part) Acknowledged() {
	invariant.Check(p.Pending(), "a request has one answer")
	p.state = idle
}

// request awaits the answer to the operations that have been assigned, and to end. With neither there is nothing to send.
func (p *Part) request(end bus.End) {
	p.Count += uint64(len(p.Ops))
	p.End = end
	if len(p.Ops) > 0 || end != bus.EndOpen {
		p.state = sent
	}
}

// followUp awaits the answer to an end that comes after the operations are done.
func (p *Part) followUp(end bus.End) {
	p.KeepsValues = end != bus.EndConfirm && len(p.Ops) > 0
	p.state, p.Ops, p.End = sent, nil, end
}

// ask awaits the answer to any other message, unless the branch will never answer again.
func (p *Part) ask() {
	if !p.Link.Forgotten() {
		p.state = sent
	}
}

func (p *Part) reset() { *p = Part{Link: p.Link, Token: p.Token, Count: p.Count} }

func (p *Part) performs(op *bus.Op) bool { return op.Branch == p.Token.Branch || op.Verb == bus.Once }

// assign picks the part's operations from a request's. It shares the request's own list if they follow each other.
func (p *Part) assign(ops []bus.Op) {
	first, last, count := 0, -1, 0
	for i := range ops {
		if !p.performs(&ops[i]) {
			continue
		}
		if count == 0 {
			first = i
		}
		last = i
		count++
	}
	p.Ops, p.positions = ops[first:last+1], positions{first: int32(first), count: int32(count)}
	if len(p.Ops) == count {
		return
	}
	p.Ops = make([]bus.Op, 0, count)
	scattered := make([]int32, 0, count)
	for i := first; i <= last; i++ {
		if p.performs(&ops[i]) {
			p.Ops, scattered = append(p.Ops, ops[i]), append(scattered, int32(i))
		}
	}
	p.positions.scattered = &scattered
}
