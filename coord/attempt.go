package coord

import (
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/internal/node"
)

// phase is how far an attempt has come.
type phase uint8

const (
	running    phase = iota // no PREPARE is out, so it can simply be aborted
	confirming              // it only read, or is a dry run, and the branches confirm their locks
	voting                  // PREPARE is out, and only the participants can tell how it ends
	committing              // it has committed, and not every participant has logged that yet
	lingering               // the branches must remember it until its client has heard
	forgetting              // its client never will, and the branches are being told so
	finished
)

// attempt is one try of a transaction, under an ID of its own.
type attempt struct {
	id     bus.TxnID
	txn    *txn
	phase  phase
	parts  []part
	resend node.Backoff

	parked    bool // the latest request has not gone out
	parkedAt  time.Duration
	awaits    *cluster.Link // the last that it was parked on, or nil
	handover  bool          // that was moving
	crowded   bool          // it is parked until there is room for its results
	gathering bool          // nobody is asked to vote until all the operations are done: see mustGather
	lostAt    *part         // its vote is lost, and the other participants are being asked to give up

	// Of a read-only transaction. CutFor tells that it has named branches, and keeps the cut that it gets for those.
	reader *snapshotter.Reader[*attempt]
	cutFor bool
	// resting has the parts of its earlier requests that the latest does not name. A backup would otherwise go over every branch
	// for each page.
	resting map[string]part

	resultBytes int // what the branches keep of its latest results, until they hear that it has finished

	why      *bus.Failure // the wish to abort it, while voting
	stuck    bool         // a participant whose vote is missing is down
	stuckAt  time.Duration
	operator string // where to tell an operator how it ends

	room [2]part // for the first parts
}

// part is an attempt's dealings with one branch.
type part struct {
	link  *cluster.Link
	token bus.FencingToken

	// The latest request, and what has come of it.
	end       bus.End
	pending   bool
	continues bool // its PREPARE follows its operations, and the vote is to keep their values
	received  bool // so a probe will do in place of the whole request
	standing  bus.Standing
	count     uint64 // operations sent in all requests
	done      int
	lines     lines
	ops       []bus.Op
	failure   *bus.Failure // or while pending, whom it waits for
	values    []bus.Value
	memory    int // of the values
	// When it began to wait for a lock, and for that holder.
	queuedAt, blockedAt time.Duration
}

// partAt returns the attempt's part at a branch, or nil. The attempt may be nil.
func (a *attempt) partAt(branch string) *part {
	if a != nil {
		for i := range a.parts {
			if a.parts[i].token.Branch == branch {
				return &a.parts[i]
			}
		}
	}
	return nil
}

func (a *attempt) awaitsAnswer() bool {
	for i := range a.parts {
		if a.parts[i].pending {
			return true
		}
	}
	return false
}

func (a *attempt) sparesBranch() bool {
	for i := range a.parts {
		if p := &a.parts[i]; p.pending && !p.received && a.resend.Spares(p.link.Silent()) {
			return true
		}
	}
	return false
}

// blocker returns whom the attempt is known to wait for, or nil.
func (a *attempt) blocker() *bus.Failure {
	for i := range a.parts {
		if p := &a.parts[i]; p.pending && p.failure != nil {
			return p.failure
		}
	}
	return nil
}

// lines tells where a part's operations stand among the transaction's.
type lines struct {
	first, count int32
	scattered    *[]int32 // or nil, if they follow each other
}

func (l lines) at(i int) int {
	if l.scattered != nil {
		return int((*l.scattered)[i])
	}
	return int(l.first) + i
}

// rest ends a request that leaves the transaction open.
func (a *attempt) rest() {
	for i := range a.parts {
		a.parts[i].reset()
	}
	if a.reader == nil {
		return
	}
	if a.resting == nil {
		a.resting = map[string]part{}
	}
	for _, p := range a.parts {
		a.resting[p.token.Branch] = p
	}
	a.parts = a.parts[:0]
}

// recall takes up a resting part again, and reports whether there was one.
func (a *attempt) recall(branch string) bool {
	p, rests := a.resting[branch]
	if rests {
		a.parts = append(a.parts, p)
		delete(a.resting, branch)
	}
	return rests
}

// recallAll is for the attempt's end, which every branch that it has read must hear of.
func (a *attempt) recallAll() {
	if len(a.resting) == 0 {
		return
	}
	for _, branch := range slices.Sorted(maps.Keys(a.resting)) {
		a.recall(branch)
	}
}

// deal gives each part its operations of a new request.
func (a *attempt) deal(ops []bus.Op) {
	for i := range a.parts {
		a.parts[i].reset()
		a.parts[i].take(ops)
	}
}

func (p *part) performs(op *bus.Op) bool { return op.Branch == p.token.Branch || op.Verb == bus.Once }

// take shares the request's own list if it can.
func (p *part) take(ops []bus.Op) {
	first, last, count := 0, -1, 0
	for line := range ops {
		if !p.performs(&ops[line]) {
			continue
		}
		if count == 0 {
			first = line
		}
		last = line
		count++
	}
	p.ops, p.lines = ops[first:last+1], lines{first: int32(first), count: int32(count)}
	if len(p.ops) == count {
		return
	}
	p.ops = make([]bus.Op, 0, count)
	scattered := make([]int32, 0, count)
	for line := first; line <= last; line++ {
		if p.performs(&ops[line]) {
			p.ops, scattered = append(p.ops, ops[line]), append(scattered, int32(line))
		}
	}
	p.lines.scattered = &scattered
}

func (p *part) reset() { *p = part{link: p.link, token: p.token, count: p.count} }
