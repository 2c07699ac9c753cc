package sim

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// monitor reads every message as it arrives, and checks the rules of the commit protocol. To break one of those shows in a history
// only if several faults meet, or, for a retry's age, never.
//
// Several rules ask for a read barrier: an append that began after the request arrived, which only the branch's owner can make.
type monitor struct {
	world    *World
	attempts map[bus.TxnID]*attempt
	requests map[bus.Ref]*request
	views    map[viewID][]bus.Node
	// resumed is when each durable branch was first told to end its pause for a snapshot.
	resumed map[snapshotAt]time.Duration
	// onForget is told of a branch that is about to forget a commit. It may be nil.
	onForget func(*Process)
	// onVerdict is told of a client that is about to hear a branch answer its inquiry. It may be nil.
	onVerdict func(*Process)
	// forgotten is the branch that an operator has given up, and whose answers nobody waits for.
	forgotten string
}

// attempt is what has been seen of a coordinator's attempt, or of a plain-text transaction.
type attempt struct {
	outcome bus.TxnState // Committed or Aborted, once anybody has said so
	witness string       // who did
	// open has the branches that were sent operations, and tells whether they are still to be asked for their vote.
	open map[string]bool
	// voted is when each participant was first heard to have voted YES.
	voted map[string]time.Duration
	// answered has the branches whose result has reached the coordinator.
	answered []string
	// asked is when each durable branch first heard of it.
	asked map[string]time.Duration
	// told is when each branch first heard anything that could have made it commit, besides its own vote.
	told map[string]time.Duration
	// keys has those that its operations name, as BRANCH.name.
	keys []string
	// writes has its operations that write a key.
	writes []bus.Op
}

// request is what has been seen of a client's transaction.
type request struct {
	age       int64
	view      uint64 // that it asked to commit under
	keyBranch string // the branch of its idempotency key, if it has one
}

type snapshotAt struct {
	coord, branch string
	n             uint64
}

type viewID struct {
	coord  string
	number uint64
}

func newMonitor(w *World) *monitor {
	return &monitor{world: w, attempts: map[bus.TxnID]*attempt{}, requests: map[bus.Ref]*request{}, views: map[viewID][]bus.Node{},
		resumed: map[snapshotAt]time.Duration{}}
}

func (m *monitor) attempt(id bus.TxnID) *attempt {
	if m.attempts[id] == nil {
		m.attempts[id] = &attempt{open: map[string]bool{}, voted: map[string]time.Duration{}, asked: map[string]time.Duration{},
			told: map[string]time.Duration{}}
	}
	return m.attempts[id]
}

// lastVote returns when the last of an attempt's participants was heard to have voted YES, or zero.
func (m *monitor) lastVote(id bus.TxnID) (last time.Duration) {
	if a := m.attempts[id]; a != nil && id.N != 0 {
		for _, at := range a.voted {
			last = max(last, at)
		}
	}
	return last
}

func writesKey(op bus.Op) bool { return op.Verb.Writes() && op.Verb.Spec().Target == bus.TargetKey }

// likelyCommit returns the last vote of the first attempt since a time that has committed with all these writes, or zero. Its
// sender may never have learned which attempt was its own.
func (m *monitor) likelyCommit(ops []bus.Op, since time.Duration) (at time.Duration) {
	for id, a := range m.attempts {
		lacks := func(op bus.Op) bool { return writesKey(op) && !slices.Contains(a.writes, op) }
		if voted := m.lastVote(id); a.outcome == bus.Committed && voted > since && (at == 0 || voted < at) && !slices.ContainsFunc(ops, lacks) {
			at = voted
		}
	}
	return at
}

func (m *monitor) request(ref bus.Ref) *request {
	if m.requests[ref] == nil {
		m.requests[ref] = &request{}
	}
	return m.requests[ref]
}

func (m *monitor) see(to *Process, from string, msg *bus.Message) {
	if msg.Ref.N != 0 && msg.Age != 0 {
		m.seeAge(msg)
	}
	if (msg.Kind == bus.KindCommit || msg.Kind == bus.KindResult) && to.branch != "" && m.attempt(msg.Txn).told[to.branch] == 0 {
		m.attempt(msg.Txn).told[to.branch] = m.world.now
	}
	switch msg.Kind {
	case bus.KindView:
		m.views[viewID{from, msg.View}] = slices.Clone(msg.Nodes)
	case bus.KindRequest:
		if msg.End == bus.EndCommit {
			m.request(msg.Ref).view = msg.View
		}
		if key := msg.Ops.IdempotencyKey(); key != nil {
			m.request(msg.Ref).keyBranch = key.Branch
		}
	case bus.KindResume, bus.KindResumed:
		m.seeResume(to, from, msg)
	case bus.KindExecute:
		m.noteRequest(to.branch, msg)
		m.seeExecute(msg)
	case bus.KindResult:
		m.seeReadBarrier(from, msg)
		m.seeResult(to, from, msg)
		m.seeVote(from, msg)
	case bus.KindCommit:
		m.seeVote(from, msg)
	case bus.KindAbort:
		if msg.State != bus.Lost {
			m.ends(msg.Txn, bus.Aborted, from)
		}
	case bus.KindOutcome:
		m.seeOutcome(from, msg)
	case bus.KindVerdict:
		if m.onVerdict != nil {
			m.onVerdict(to)
		}
	case bus.KindForget:
		if msg.Txn.N != 0 && m.onForget != nil {
			m.onForget(to)
		}
	default:
	}
}

// seeAge checks that all attempts of a transaction have one age. Only so does it get older than those that it conflicts with, in the end.
func (m *monitor) seeAge(msg *bus.Message) {
	r := m.request(msg.Ref)
	if r.age != 0 && r.age != msg.Age {
		m.world.Failf("a transaction's age has changed, in %s", msg)
	}
	r.age = msg.Age
}

// seeExecute checks that a PREPARE has only fencing tokens that the client knew. If the coordinator dies, the client asks those
// owners for the outcome, and a vote at any other would escape it.
func (m *monitor) seeExecute(msg *bus.Message) {
	a := m.attempt(msg.Txn)
	if msg.Snapshot != 0 {
		return
	}
	if msg.End == bus.EndOpen {
		if _, known := a.open[msg.Tokens[0].Branch]; !known {
			a.open[msg.Tokens[0].Branch] = true
		}
		return
	}
	for _, token := range msg.Tokens {
		a.open[token.Branch] = false
	}
	if msg.Ref.N == 0 || msg.End == bus.EndDryRun {
		return
	}
	view := m.views[viewID{msg.Txn.Coord, m.request(msg.Ref).view}]
	for _, token := range msg.Tokens {
		known := slices.ContainsFunc(view, func(n bus.Node) bool {
			return n.Branch == token.Branch && node.SameOwner(n.FencingToken, token) && (n.Link == token.Link || !node.Decides(token))
		})
		if !known {
			m.world.Failf("%s has a fencing token for %s that its client did not know", msg, token.Branch)
		}
	}
}

func (m *monitor) noteRequest(branch string, msg *bus.Message) {
	a := m.attempt(msg.Txn)
	if token, _ := msg.TokenOf(branch); !node.InMemory(token) && a.asked[branch] == 0 && msg.Snapshot == 0 {
		a.asked[branch] = m.world.now
	}
	for _, op := range msg.Ops {
		if op.Verb.Spec().Target == bus.TargetKey {
			a.keys = append(a.keys, branch+"."+op.Name)
		}
		op.Branch = branch
		if writesKey(op) {
			a.writes = append(a.writes, op)
		}
		if op.Verb == bus.Hold {
			a.keys = append(a.keys, branch+"."+op.Text)
		}
	}
}

// seeReadBarrier checks that a YES, or an operation's failure, follows a read barrier.
func (m *monitor) seeReadBarrier(branch string, msg *bus.Message) {
	needsBarrier := msg.State == bus.Prepared || msg.Failure != nil && msg.Failure.Cause.Deterministic()
	if needsBarrier && m.world.JetStream.appended[branch] < m.attempt(msg.Txn).asked[branch] {
		m.world.Failf("%s has made no read barrier, and says %s", branch, msg)
	}
}

// seePut checks that the event of a transaction across branches goes out only after a read barrier, which may be its commit record.
func (m *monitor) seePut(from *Process, r *node.StreamRequest) {
	for _, event := range r.Messages {
		number, coord, _ := strings.Cut(strings.TrimPrefix(event.Header.Get(safe.TxnHeader), "tx"), "@")
		n, _ := strconv.ParseUint(number, 10, 64)
		a := m.attempts[bus.TxnID{Coord: coord, N: n}]
		if a != nil && len(a.asked) > 1 && m.world.JetStream.appended[from.branch] < a.told[from.branch] {
			m.world.Failf("%s sends the event %s before its commit is logged", from.Name, event.Header.Get(safe.IDHeader))
		}
	}
}

// seeResume checks that a branch offers a snapshot only after a read barrier that follows the pause.
func (m *monitor) seeResume(to *Process, from string, msg *bus.Message) {
	if msg.Kind == bus.KindResume {
		if at := (snapshotAt{from, to.branch, msg.Snapshot}); m.resumed[at] == 0 && !node.InMemory(msg.Tokens[0]) {
			m.resumed[at] = m.world.now
		}
	} else if msg.Failure == nil && m.world.JetStream.appended[from] < m.resumed[snapshotAt{to.Report(false).Name, from, msg.Snapshot}] {
		m.world.Failf("%s has made no read barrier, and says %s", from, msg)
	}
}

// seeResult checks that a participant which is still finding out how a transaction ends has all its locks. It may
// have had to take them from its log.
func (m *monitor) seeResult(to *Process, from string, msg *bus.Message) {
	a := m.attempt(msg.Txn)
	if to.branch == "" {
		a.answered = append(a.answered, from)
		return
	}
	var held []string
	report := to.Report(true)
	for _, lock := range report.Locks {
		if slices.ContainsFunc(lock.Holders, func(p nodereport.LockRequestReport) bool { return p.Txn == msg.Txn.String() }) {
			held = append(held, to.branch+"."+lock.Name)
		}
	}
	for _, key := range a.keys {
		if len(held) > 0 && !report.Truncated && strings.HasPrefix(key, to.branch+".") && !slices.Contains(held, key) {
			m.world.Failf("%s has voted, and has no lock on %s", msg.Txn, key)
		}
	}
}

func (m *monitor) seeVote(from string, msg *bus.Message) {
	committed := msg.Kind == bus.KindCommit || msg.State == bus.Committed
	if committed {
		m.ends(msg.Txn, bus.Committed, from)
	}
	if from == msg.Txn.Coord || !committed && msg.State != bus.Prepared {
		return
	}
	if a := m.attempt(msg.Txn); a.voted[from] == 0 {
		a.voted[from] = m.world.now
	}
}

// seeFailure checks that an operation's failure is told only once the idempotency key is known to be new. That takes a
// result from the key's branch, which follows a read barrier. A WAITING may be a former owner's.
func (m *monitor) seeFailure(msg *bus.Message) {
	keyBranch := m.request(msg.Ref).keyBranch
	if keyBranch != "" && keyBranch != m.forgotten && !slices.Contains(m.attempt(msg.Txn).answered, keyBranch) {
		m.world.Failf("%s fails with %q, and %s has not shown that its key is new", msg.Txn, msg.Failure, keyBranch)
	}
}

// seeOutcome checks that no branch is left out of a commit, be it only of reads.
func (m *monitor) seeOutcome(from string, msg *bus.Message) {
	if msg.State == bus.Aborted && msg.Failure.Cause.Deterministic() {
		m.seeFailure(msg)
	}
	if msg.State != bus.Committed {
		return
	}
	m.ends(msg.Txn, bus.Committed, from)
	for _, open := range m.attempt(msg.Txn).open {
		if open {
			m.world.Failf("%s has committed, and a branch was never asked whether it still held the locks", msg.Txn)
		}
	}
}

// ends records an outcome, and checks that nobody has been told the opposite.
func (m *monitor) ends(id bus.TxnID, outcome bus.TxnState, witness string) {
	a := m.attempt(id)
	if a.outcome != bus.Running && a.outcome != outcome {
		m.world.Failf("%s is %s according to %s, and %s according to %s", id, a.outcome, a.witness, outcome, witness)
	}
	a.outcome, a.witness = outcome, witness
}

// earliestCommit returns a time before which a branch cannot have committed an attempt, or zero.
func (m *monitor) earliestCommit(id bus.TxnID, branch string) (earliest time.Duration) {
	a := m.attempts[id]
	if a == nil || a.outcome != bus.Committed {
		return 0
	}
	for other, at := range a.voted {
		if other != branch {
			earliest = max(earliest, at)
		}
	}
	return earliest
}
