package sim

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

// runPatience is how long a sender waits for coord.any.run before it goes on. A later answer still counts.
const runPatience = 4 * time.Second

// requester is what a sender's protocols share: its connection, and how they record a transaction and wait for an answer.
type requester struct {
	*clientEnv
	caller *Caller
	// done is to be called once for each request to run a transaction or a batch, when the sender may go on.
	done func()
}

// begin records a transaction, whose outcome is unknown until an answer tells it.
func (r *requester) begin(ops []bus.Op) *history.Txn {
	t := &history.Txn{Call: int64(r.now), Ops: ops, State: bus.Unknown, Bare: true}
	r.recording.add(t, nil)
	return t
}

// beginWhole records a transaction as it stands if it is never answered.
func (r *requester) beginWhole(ops []bus.Op, plan history.Plan) *history.Txn {
	t := r.begin(ops)
	t.ReadOnly = plan.ReadOnly
	if !plan.Commit {
		t.State, t.Failure = bus.Aborted, &bus.Failure{Cause: bus.Canceled}
	}
	return t
}

// ask calls exactly one of answered and silent.
func (r *requester) ask(subject, text string, patience time.Duration, answered func(string), silent func()) {
	open := true
	r.caller.Ask(subject, text, func(answer string) {
		if open {
			open = false
			answered(answer)
		}
	})
	r.After(patience, func() {
		if open {
			open = false
			silent()
		}
	})
}

// askRun sends a request to coord.any.run, and goes on when that is answered or overdue.
func (r *requester) askRun(request string, read func(answer string)) {
	waiting := true
	goOn := func() {
		if waiting {
			waiting = false
			r.done()
		}
	}
	r.After(runPatience, goOn)
	r.caller.Ask(subjects.Run(), request, func(answer string) {
		read(answer)
		goOn()
	})
}
