package sim

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

// branchPatience is how long a sender waits for a branch. It is far longer than messages can overtake each other by.
const branchPatience = 700 * time.Millisecond

// textBranches runs transactions in plain text at the branches, without a coordinator.
type textBranches struct {
	*requester
	losses  *losses
	monitor *monitor
	serial  int // of the latest transaction
}

// textTxn is a transaction that its sender coordinates, by two-phase commit or, at one branch, by COMMIT alone. It
// sends no operation twice, gives counts where it must, and repeats its decision until each branch has taken it.
type textTxn struct {
	*textBranches
	txn      *history.Txn
	name     string
	commit   bool
	branches []string
	counts   map[string]int // of the operations sent, by branch
}

func (s *textBranches) run(ops []bus.Op, commit bool) {
	s.serial++
	t := &textTxn{textBranches: s, txn: s.begin(ops), name: s.caller.Name + "-" + strconv.Itoa(s.serial), commit: commit, counts: map[string]int{}}
	t.operate()
}

// say sends a line. Every answer but an error must follow a read barrier: an append, which only the owner can make.
func (t *textTxn) say(branch, line string, answered func(string), silent func()) {
	t.After(t.pace.thinkTime(), func() {
		askedAt := t.now
		t.ask(subjects.Ops(branch), t.name+" "+line, branchPatience, func(answer string) {
			if t.settings.durable && !strings.HasPrefix(answer, "ERROR") && t.JetStream.appended[branch] < askedAt {
				t.Failf("%s has made no read barrier, and answers %s with %q", branch, t.name, answer)
			}
			if strings.HasPrefix(answer, "ERROR unavailable") {
				t.After(branchPatience, silent) // it may be a former owner's, and the request carried out all the same
			} else {
				answered(answer)
			}
		}, silent)
	})
}

// repeat says a line until it is answered, or its branch is gone for good, which gives "".
func (t *textTxn) repeat(branch, line string, answered func(string)) {
	if t.losses.isGone(branch) {
		answered("")
		return
	}
	t.say(branch, line, answered, func() { t.repeat(branch, line, answered) })
}

func (t *textTxn) operate() {
	if t.txn.Done == len(t.txn.Ops) {
		t.decide()
		return
	}
	op := &t.txn.Ops[t.txn.Done]
	if !slices.Contains(t.branches, op.Branch) {
		t.branches = append(t.branches, op.Branch)
	}
	t.counts[op.Branch]++
	t.say(op.Branch, lineOf(op, false), func(answer string) { t.onOperation(op, answer) }, func() {
		t.abort(&bus.Failure{Cause: bus.Unavailable})
	})
}

func (t *textTxn) onOperation(op *bus.Op, answer string) {
	text, read := strings.CutPrefix(answer, "OK ")
	switch f := failureOf(answer); {
	case strings.HasPrefix(answer, "ERROR busy") && t.settings.shrunk("plaintext.maxTaken"):
		t.abort(&bus.Failure{Cause: bus.Busy})
	case f != nil && f.Cause.Deterministic() && t.counts[op.Branch] > 1 && !t.settings.faults.calm && !t.keepsNames(op.Branch):
		// Only a count would show that a restart has not dropped the operations before it.
		t.abort(&bus.Failure{Cause: bus.Canceled})
	case f != nil:
		f.Branch = op.Branch
		t.abort(f)
	case op.Verb.Reads() && strings.Contains(answer, "max_payload") && t.settings.workload.Padding > t.MaxPayload:
		t.abort(&bus.Failure{Cause: bus.Canceled})
	case read != op.Verb.Reads() || !read && answer != "OK":
		t.unexpected(answer)
	default:
		if read {
			t.txn.Values = append(t.txn.Values, valueOf(text))
		}
		t.txn.Done++
		t.operate()
	}
}

func (t *textTxn) decide() {
	switch {
	case !t.commit:
		t.abort(&bus.Failure{Cause: bus.Canceled})
	case len(t.branches) == 1 && t.Chance(0.7):
		t.commitAlone(t.branches[0])
	default:
		t.prepare(t.branches)
	}
}

// keepsNames reports whether a branch is sure to know, after any restart, which transactions it had begun.
func (t *textTxn) keepsNames(branch string) bool {
	return t.settings.durable && t.losses.intact(branch) && !t.settings.shrunk("plaintext.maxTaken")
}

// count returns the number of operations that follows PREPARE or COMMIT, or "" where it may be left out.
func (t *textTxn) count(branch string) string {
	if t.keepsNames(branch) && t.serial%4 != 0 {
		return ""
	}
	return " " + strconv.Itoa(t.counts[branch])
}

func (t *textTxn) mayBeForgotten(answer string) bool {
	return strings.HasPrefix(answer, "ERROR there is no transaction") && t.settings.shrunk("plaintext.keepCommitted")
}

func (t *textTxn) commitAlone(branch string) {
	t.repeat(branch, "COMMIT"+t.count(branch), func(answer string) {
		switch f := failureOf(answer); {
		case answer == "OK":
			t.end(bus.Committed)
		case f != nil:
			t.abort(t.refusal(f))
		case answer == "" || strings.HasPrefix(answer, "ERROR there is no transaction"):
			t.end(bus.Unknown)
		default:
			t.unexpected(answer)
		}
	})
}

func (t *textTxn) prepare(branches []string) {
	if len(branches) == 0 {
		t.finish(t.branches, "COMMIT", "OK", bus.Committed)
		return
	}
	t.repeat(branches[0], "PREPARE"+t.count(branches[0]), func(answer string) {
		switch f := failureOf(answer); {
		case answer == "YES":
			t.prepare(branches[1:])
		case f != nil:
			t.abort(t.refusal(f))
		case answer == "" || answer == "NO" || t.mayBeForgotten(answer):
			t.abort(&bus.Failure{Cause: bus.Canceled})
		default:
			t.unexpected(answer)
		}
	})
}

// refusal turns a count that is wrong into the fault that has made it so.
func (t *textTxn) refusal(f *bus.Failure) *bus.Failure {
	if f.Cause == bus.Invalid && strings.HasPrefix(f.Detail, "the branch has seen") {
		f.Cause = bus.Unavailable
	}
	return f
}

func (t *textTxn) abort(why *bus.Failure) {
	t.txn.Failure = why
	t.finish(t.branches, "ABORT", "ABORTED", bus.Aborted)
}

// finish tells each branch the decision. Only one that has lost its state may have anything else to say.
// One that loses the end of its log may be prepared again, and only the sender can tell it the decision anew.
func (t *textTxn) finish(branches []string, line, want string, state bus.TxnState) {
	if len(branches) == 0 {
		t.end(state)
		return
	}
	t.losses.onEndLost(branches[0], func() { t.repeat(branches[0], line, func(string) {}) })
	t.repeat(branches[0], line, func(answer string) {
		if answer != want && !t.mayBeForgotten(answer) && t.losses.intact(branches[0]) {
			t.unexpected(answer)
		}
		t.finish(branches[1:], line, want, state)
	})
}

func (t *textTxn) end(state bus.TxnState) {
	t.txn.State, t.txn.Return = state, int64(t.now)
	if state == bus.Committed {
		t.monitor.ends(bus.TxnID{Coord: t.name}, state, "its sender")
	}
	// Any coordinator's transaction displaces this one, under either policy.
	if f := t.txn.Failure; f == nil || f.Cause != bus.Wounded {
		t.judge.check(t.txn, atBranches)
	}
	t.done()
}

func (t *textTxn) unexpected(answer string) {
	t.Failf("%s is answered with %q: %s", t.name, answer, t.txn)
}
