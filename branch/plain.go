package branch

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
)

// In a plain-text transaction the sender is the coordinator. It sends no heartbeats, so until it has
// prepared it may get in nobody's way: it never waits, and any coordinator's transaction displaces it.
//
// Nor has it a pin, and a former owner hears its requests too. So every answer waits for a proof of ownership.

var maxPlainBytes = threshold.New("plain.maxPlainBytes", 64<<20, 600)

const abandonedTime = 5 * time.Second

// plainDesk keeps the plain-text transactions, and turns their requests into the participant's own steps.
type plainDesk struct {
	p *participant

	running int
	bytes   int // held by those that are running

	// See plainnames.go.
	byName     map[string]*txn
	taken      int    // of those names, the ones that are open or aborted; inherit counts them after a replay
	committed  []*txn // oldest first; a name may have been reused since
	overflowed bool   // a name that is missing may have committed
	inherited  []*txn // left open by former owners, oldest first; a name may have been freed since

	// For cuts: see plaincut.go.
	lastCommit    map[string]*txn // among committed, by name
	forgottenAt   time.Duration   // no commit from after this time is missing there
	deferred      []deferred
	deferredBytes int
}

func (d *plainDesk) receive(reply string, text []byte) {
	defer d.p.settle()
	if d.p.cuts.Paused() != nil {
		d.putOff(reply, text)
		return
	}
	req, err := script.ParseBranchRequest(text)
	t := d.byName[req.Txn]
	say := func(answer string) {
		d.p.log.Sync(func() {
			if !d.p.port.Answer(reply, answer) {
				d.p.port.Answer(reply, "ERROR the answer is larger than the NATS server's max_payload")
			}
		})
	}
	trouble := cmp.Or(d.p.logTrouble(), d.p.peers.trouble)
	switch {
	case err != nil && !abortedByBadLine(t, req.Action):
		d.p.port.Reject(reply, err.Error())
	case trouble != "":
		d.p.port.Answer(reply, "ERROR "+d.p.unavailable(trouble).String())
	case err != nil:
		d.p.port.Malformed++
		d.operate(req.Txn, nil, limits.Refusal(err), say)
	case req.Action == script.Abort:
		d.abort(req.Txn, say)
	case req.Action == script.Operate:
		d.operate(req.Txn, &req.Op, nil, say)
	default:
		d.finish(t, &req, say)
	}
}

// abortedByBadLine reports whether a bad line aborts the transaction of its name, where t is what the name stands for so far. Only
// an operation opens one: a bad COMMIT may be about a commit that has been forgotten.
func abortedByBadLine(t *txn, action script.Action) bool {
	if t == nil || t.state == committed {
		return action == script.Operate
	}
	return !t.hasVoted()
}

// operate performs op, or with a failure aborts instead: a bad line is never skipped.
func (d *plainDesk) operate(name string, op *bus.Op, f *bus.Failure, say func(string)) {
	t := d.byName[name]
	switch {
	case t == nil && !d.makeRoom():
		say(fmt.Sprintf("ERROR busy: %d plain-text transactions are open or aborted; end some with ABORT", d.room()))
		return
	case t == nil || t.state == committed:
		t = d.begin(name)
	case t.hasVoted():
		say("ERROR " + name + " has prepared: it takes only COMMIT or ABORT")
		return
	}
	answer := "OK"
	if t.state == running {
		t.reads = executor.Reads{}
		if f == nil {
			f = d.perform(t, op)
		}
		if f != nil {
			d.p.refuse(t, f)
		} else if len(t.reads.Values) > 0 {
			answer += " " + script.FormatValue(&t.reads.Values[0], "")
		}
		t.reads.Values = nil
	}
	if t.state == ended {
		answer = "ABORTED " + t.failure.String()
	}
	say(answer)
}

func (d *plainDesk) perform(t *txn, op *bus.Op) *bus.Failure {
	if err := t.usage.Add(op); err != nil {
		return limits.Refusal(err)
	}
	if f := d.p.gate.barOp(t, op); f != nil {
		return f
	}
	t.count++
	t.plainBytes += plainCost(op)
	d.bytes += plainCost(op)
	if d.bytes > d.p.env.Thresholds.Of(maxPlainBytes) {
		return &bus.Failure{Cause: bus.Busy, Detail: "open plain-text transactions may hold 64 MiB in all"}
	}
	if target := op.Verb.Spec().Target; target == bus.TargetSubject || target == bus.TargetTransaction {
		return d.p.carry(t, op)
	}
	switch r := d.p.exec.Perform(&t.writeSet, op, d.p.now.Wall, &t.reads); r.Progress {
	case executor.Done:
		d.p.exec.Tally(&t.writeSet, []bus.Op{*op})
		return nil
	case executor.Failed:
		return r.Failure
	case executor.Waiting:
		d.p.countRefusal(r.Awaited.Name)
		return &bus.Failure{Cause: bus.Busy, Branch: d.p.cfg.Name, Name: r.Awaited.Name, Detail: "another transaction has locked it"}
	default:
		panic("plain text has no operation that can be put off")
	}
}

// plainCost is about the memory that an operation keeps.
func plainCost(op *bus.Op) int { return 256 + len(op.Name) + len(op.Text) }

// leave notes that a transaction is no longer running.
func (d *plainDesk) leave(t *txn) {
	d.running--
	d.bytes -= t.plainBytes
}

// finish handles PREPARE and COMMIT. A COMMIT without a PREPARE does both.
func (d *plainDesk) finish(t *txn, req *script.BranchRequest, say func(string)) {
	commit := req.Action == script.Commit
	switch {
	case t == nil && (commit || d.overflowed):
		say(noSuchName + req.Txn)
	case t == nil:
		say("NO")
	case t.state == ended:
		say("ABORTED " + t.failure.String())
	case t.state == running:
		d.prepare(t, req, say)
	default:
		if t.hasVoted() && commit {
			d.p.commit(t)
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

func (d *plainDesk) prepare(t *txn, req *script.BranchRequest, say func(string)) {
	commit := req.Action == script.Commit
	if req.Count != 0 && req.Count != t.count {
		d.p.refuse(t, &bus.Failure{Cause: bus.Invalid, Detail: "the branch has seen " + strconv.FormatUint(t.count, 10) + " operations"})
	} else {
		d.leave(t)
		t.votedAt = d.p.now.Mono
		d.p.prepare(t)
	}
	switch {
	case t.state == voting:
		if commit {
			d.p.commit(t)
		}
		say(yes(commit))
	case commit:
		d.p.refuse(t, nil)
		say("ABORTED " + t.failure.String())
	default:
		d.p.refuse(t, nil)
		say("NO")
	}
}

func (d *plainDesk) abort(name string, say func(string)) {
	switch t := d.byName[name]; {
	case t == nil && d.overflowed:
		say(noSuchName + name)
		return
	case t == nil:
	case t.state == committed:
		say("ERROR " + name + " has committed")
		return
	case t.hasVoted():
		d.p.abort(t, bus.Aborted)
		delete(d.byName, name)
		d.taken--
	default:
		d.p.refuse(t, nil)
		d.free(t)
	}
	say("ABORTED")
}

// onOperator is `txbus abort`. Unlike the sender's own ABORT it leaves the name aborted, so that the sender finds
// out. One that has voted is its sender's to decide.
func (d *plainDesk) onOperator(name, reply string) {
	answer := bus.Aborted.String()
	switch t := d.byName[name]; {
	case t == nil || !t.holdsLocks():
		answer = node.NotOpen
	case t.hasVoted():
		answer = bus.Prepared.String()
	default:
		d.p.refuse(t, &bus.Failure{Cause: bus.Canceled, Detail: node.ByOperator})
	}
	d.p.prove(func() { d.p.port.Answer(reply, answer) })
}

// displace aborts the plain-text transactions that a waiter is blocked by and that have not voted.
func (d *plainDesk) displace(waiter *lock.Request[*txn]) {
	if d.running == 0 {
		return
	}
	for _, h := range d.p.locks.Holders(waiter.Name) {
		if t := h.Owner; t.peer == nil && t.expiry == nil && t.state == running && d.p.locks.Blocks(h, waiter) {
			d.p.countWound(t, waiter.Name)
			d.p.refuse(t, &bus.Failure{Cause: bus.Wounded, Branch: d.p.cfg.Name, Name: waiter.Name, Rival: waiter.Owner.id})
		}
	}
}

// describe names the prepared plain-text transaction that has waited longest. Only its sender can end it, and
// nothing shows whether that lives, so after abandonedTime it counts as in doubt.
func (d *plainDesk) describe(r *node.Report) {
	var oldest *txn
	prepared := 0
	for _, t := range d.byName {
		if !t.hasVoted() {
			continue
		}
		prepared++
		if d.p.now.Mono-t.votedAt >= abandonedTime {
			r.InDoubt++
		}
		if oldest == nil || cmp.Or(cmp.Compare(t.votedAt, oldest.votedAt), t.id.Compare(oldest.id)) < 0 {
			oldest = t
		}
	}
	if oldest == nil {
		return
	}
	text := fmt.Sprintf("plain-text transaction %s has been prepared for %v, and keeps its locks until COMMIT or ABORT is sent to %s",
		oldest.id, (d.p.now.Mono - oldest.votedAt).Round(time.Second), d.p.ops)
	if prepared > 1 {
		text += fmt.Sprintf("; so do %d more", prepared-1)
	}
	r.Warnings = append(r.Warnings, text)
}
