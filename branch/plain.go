package branch

import (
	"cmp"
	"math"
	"strconv"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
)

// In a plain-text transaction the sender is the coordinator. It sends no heartbeats, so until it has
// prepared it may get in nobody's way: it never waits, and any coordinator's transaction displaces it.
//
// Nor has it a pin, and a former owner hears its requests too. So every answer waits for a proof of ownership.

const (
	maxPlain      = 1 << 16 // names that are open or aborted
	maxPlainBytes = 64 << 20
	keepCommitted = 4096 // names whose COMMIT can be repeated
)

type plainTxns struct {
	byName    map[string]*txn
	committed []*txn // oldest first; a name may have been reused since
	running   int
	bytes     int // held by those that are running
}

func (s *plainTxns) remember(t *txn) {
	if s.committed = append(s.committed, t); len(s.committed) > keepCommitted {
		if old := s.committed[0]; s.byName[old.id.Coord] == old {
			delete(s.byName, old.id.Coord)
		}
		s.committed = s.committed[1:]
	}
}

func (p *participant) receivePlain(reply string, text []byte) {
	defer p.settle()
	req, err := script.ParseBranchRequest(text)
	t := p.plain.byName[req.Txn]
	say := func(answer string) {
		p.log.Sync(func() {
			if !p.port.Answer(reply, answer) {
				p.port.Answer(reply, "ERROR the answer is larger than the NATS server's max_payload")
			}
		})
	}
	trouble := cmp.Or(p.logTrouble(), p.trouble)
	switch {
	case err != nil && (req.Txn == "" || t == nil && req.Action == script.Nothing || t != nil && t.state != running && t.state != ended):
		p.port.Reject(reply, err.Error())
	case trouble != "":
		p.port.Answer(reply, "ERROR "+p.unavailable(trouble).String())
	case err != nil:
		p.port.Malformed++
		p.plainOperation(req.Txn, nil, limits.Refusal(err), say)
	case req.Action == script.Abort:
		p.plainAbort(t, say)
	case req.Action == script.Operate:
		p.plainOperation(req.Txn, &req.Op, nil, say)
	default:
		p.plainFinish(t, &req, say)
	}
}

// plainOperation performs op, or with a failure aborts instead: a bad line is never skipped.
func (p *participant) plainOperation(name string, op *bus.Op, f *bus.Failure, say func(string)) {
	t := p.plain.byName[name]
	reused := t != nil && t.state == committed
	switch {
	case t == nil && len(p.plain.byName) >= maxPlain+len(p.plain.committed):
		say("ERROR busy: 65,536 plain-text transactions are open or aborted; end some with ABORT")
		return
	case t == nil || reused:
		t = newTxn(bus.TxnID{Coord: name}, nil, math.MaxInt64)
		t.usage = &limits.Usage{}
		p.plain.byName[name] = t
		p.plain.running++
	case t.hasVoted():
		say("ERROR " + name + " has prepared: it takes only COMMIT or ABORT")
		return
	}
	if reused {
		// After a restart, the name's earlier commit must not pass for this transaction's.
		p.write(&record.Record{Kind: record.Forget, Txn: t.id, Numbers: []uint64{0}})
	}
	answer := "OK"
	if t.state == running {
		if t.values, t.readBytes = nil, 0; f == nil {
			f = p.performPlain(t, op)
		}
		if f != nil {
			p.refuse(t, f)
		} else if len(t.values) > 0 {
			answer += " " + script.FormatValue(&t.values[0])
		}
		t.values = nil
	}
	if t.state == ended {
		answer = "ABORTED " + t.failure.String()
	}
	say(answer)
}

func (p *participant) performPlain(t *txn, op *bus.Op) *bus.Failure {
	if err := t.usage.Add(op); err != nil {
		return limits.Refusal(err)
	}
	t.count++
	t.plainBytes += plainCost(op)
	if p.plain.bytes += plainCost(op); p.plain.bytes > maxPlainBytes {
		return &bus.Failure{Cause: bus.Busy, Detail: "open plain-text transactions may hold 64 MiB in all"}
	}
	a, held := p.lockFor(t, op)
	if !held {
		return &bus.Failure{Cause: bus.Busy, Branch: p.cfg.Name, Name: a.claim.Name, Detail: "another transaction has locked it"}
	}
	return p.perform(t, a, op)
}

// plainCost is about the memory that an operation keeps.
func plainCost(op *bus.Op) int { return 256 + len(op.Name) + len(op.Text) }

// leave notes that a transaction is no longer running.
func (s *plainTxns) leave(t *txn) {
	s.running--
	s.bytes -= t.plainBytes
}

// plainFinish handles PREPARE and COMMIT. A COMMIT without a PREPARE does both.
func (p *participant) plainFinish(t *txn, req *script.BranchRequest, say func(string)) {
	commit := req.Action == script.Commit
	switch {
	case t == nil && commit:
		// It may have committed long ago, so this is no ABORTED.
		say("ERROR there is no transaction " + req.Txn)
	case t == nil:
		say("NO")
	case t.state == ended:
		say("ABORTED " + t.failure.String())
	case t.state == running:
		p.plainPrepare(t, req, say)
	default:
		if t.hasVoted() && commit {
			p.commit(t)
		}
		say(yes(commit))
	}
}

func yes(commit bool) string {
	if commit {
		return "OK"
	}
	return "YES"
}

func (p *participant) plainPrepare(t *txn, req *script.BranchRequest, say func(string)) {
	commit := req.Action == script.Commit
	if req.Count != 0 && req.Count != t.count {
		p.refuse(t, &bus.Failure{Cause: bus.Invalid, Detail: "the branch has seen " + strconv.FormatUint(t.count, 10) + " operations"})
	} else {
		p.plain.leave(t)
		t.votedAt = p.now.Mono
		p.prepare(t, func() {})
	}
	switch {
	case t.state == voting:
		if commit {
			p.commit(t)
		}
		say(yes(commit))
	case commit:
		p.refuse(t, nil)
		say("ABORTED " + t.failure.String())
	default:
		p.refuse(t, nil)
		say("NO")
	}
}

func (p *participant) plainAbort(t *txn, say func(string)) {
	switch {
	case t == nil:
	case t.state == committed:
		say("ERROR " + t.id.Coord + " has committed")
		return
	case t.hasVoted():
		p.abort(t, bus.Aborted)
	default:
		p.refuse(t, nil)
	}
	if t != nil {
		delete(p.plain.byName, t.id.Coord)
	}
	say("ABORTED")
}

// onOperator is `txbus abort`. Unlike the sender's own ABORT it leaves the name aborted, so that the sender finds
// out. One that has voted is its sender's to decide.
func (p *participant) onOperator(name, reply string) {
	answer := bus.Aborted.String()
	switch t := p.plain.byName[name]; {
	case t == nil || !t.holdsLocks():
		answer = node.NotOpen
	case t.hasVoted():
		answer = bus.Prepared.String()
	default:
		p.refuse(t, &bus.Failure{Cause: bus.Canceled, Detail: node.ByOperator})
	}
	p.prove(func() { p.port.Answer(reply, answer) })
}

// displacePlain aborts the plain-text transactions that a waiter is blocked by and that have not voted.
func (p *participant) displacePlain(waiter *lock.Claim[*txn]) {
	if p.plain.running == 0 {
		return
	}
	for _, h := range p.locks.Holders(waiter.Name) {
		if t := h.Owner; t.peer == nil && t.state == running && p.locks.Blocks(h, waiter) {
			p.refuse(t, &bus.Failure{Cause: bus.Wounded, Branch: p.cfg.Name, Name: waiter.Name, Rival: waiter.Owner.id})
		}
	}
}
