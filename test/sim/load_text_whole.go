package sim

import (
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/tools/history"
)

// textWhole sends whole transactions to coord.any.run in plain text.
type textWhole struct {
	*requester
	operator *operator
}

func (s *textWhole) run(begin *script.Command, ops []bus.Op, plan history.Plan) {
	lines, commit := []string{"BEGIN"}, plan.Commit
	if plan.ReadOnly {
		lines[0] += " READ ONLY"
	}
	for i := range ops {
		lines = append(lines, lineOf(&ops[i], true))
	}
	switch {
	case begin.Fingerprint != "":
		lines[0] += " ONCE-AT " + begin.At + "." + begin.Once + " FINGERPRINT " + begin.Fingerprint
	case begin.At != "":
		lines[0] += " ONCE-AT " + begin.At + "." + begin.Once
	case begin.Once != "":
		lines[0] += " ONCE " + begin.Once
	}
	t := s.beginWhole(begin.Keyed(ops), plan)
	if commit {
		lines = append(lines, "COMMIT")
	} else {
		lines = append(lines, "ABORT")
	}
	s.askRun(strings.Join(lines, "\n"), func(answer string) { s.readAnswer(t, commit, strings.Split(answer, "\n")) })
}

func (s *textWhole) readAnswer(t *history.Txn, commit bool, lines []string) {
	t.Return = int64(s.now)
	last, replies := lines[len(lines)-1], lines[:len(lines)-1]
	tooLarge := len(replies) == 1 && strings.Contains(replies[0], "max_payload")
	understood := last == "ALREADY COMMITTED" || readReplies(t, replies) // those of a repeat are another transaction's
	t.State = bus.Aborted
	switch {
	case last == "COMMIT OK" && commit:
		t.State = bus.Committed
	case last == "COMMIT UNKNOWN" && commit:
		t.State = bus.Unknown
	case last == "ALREADY COMMITTED":
		t.Failure = &bus.Failure{Cause: bus.Repeat}
	case last == "NOT FOUND" || last == "NOT FOUND, ABORTED":
		t.Failure = &bus.Failure{Cause: bus.NotFound}
	case last == "ABORTED":
		t.Failure = s.bareAbort(t, commit)
	case failureOf(last) != nil:
		t.Failure = failureOf(last)
	default:
		s.Failf("%s is answered with %q", t, lines)
		return
	}
	if !understood && s.settings.faults.calm && !tooLarge && (t.State != bus.Aborted || t.Failure.Cause != bus.Busy) {
		s.Failf("without any fault, %s is answered with %q", t, lines)
	}
	if t.State == bus.Aborted && t.Failure.Cause.Deterministic() {
		s.placeFailure(t, understood)
	}
	switch {
	case !tooLarge:
		s.judge.check(t, asWhole)
	case !t.Writes():
		t.State, t.Failure = bus.Aborted, &bus.Failure{Cause: bus.Canceled} // it has shown nothing, and changed nothing
	}
}

// placeFailure works out at which branch the transaction has failed. The answer shows that only by how many lines have succeeded.
func (s *textWhole) placeFailure(t *history.Txn, understood bool) {
	switch f := t.Failure; {
	case f.Cause == bus.Repeat || f.Cause == bus.KeyReused:
		t.Done, f.Branch = 0, t.Ops.IdempotencyKey().Branch
	case !understood:
		t.Failure = &bus.Failure{Cause: bus.Canceled}
	case f.Cause == bus.Negative, t.Done == len(t.Ops) && s.judge.streamsExplain(f):
	case t.Done == len(t.Ops):
		s.Failf("every line has succeeded, and yet: %s", t)
	default:
		f.Branch = t.Ops[t.Done].Branch
	}
}

// bareAbort returns the cause of an ABORTED that gives none, as far as it can be told.
func (s *textWhole) bareAbort(t *history.Txn, commit bool) *bus.Failure {
	var f *bus.Failure
	for _, op := range t.Ops {
		switch {
		case op.Verb != bus.Withdraw && op.Verb != bus.Hold:
		case f != nil && f.Key() != op.Branch+"."+op.Name:
			return &bus.Failure{Cause: bus.Canceled}
		default:
			f = &bus.Failure{Cause: bus.Negative, Branch: op.Branch, Name: op.Name}
		}
	}
	if !commit || s.operator.acted {
		return &bus.Failure{Cause: bus.Canceled}
	}
	if f == nil {
		s.Failf("nothing can have aborted %s, unless it has a verb that can overdraw and that bareAbort lacks", t)
		return &bus.Failure{Cause: bus.Canceled}
	}
	return f
}

// readReplies fills in Done and Values. It reports false, and leaves both empty, unless the lines are the replies to
// BEGIN and the first operations.
func readReplies(t *history.Txn, lines []string) bool {
	if len(lines) == 0 || lines[0] != "OK" {
		return false
	}
	var values []bus.Value
	done := 0
	if t.Ops.IdempotencyKey() != nil {
		done++
	}
	for lines = lines[1:]; len(lines) > 0 && done < len(t.Ops); lines = lines[1:] {
		op, want := &t.Ops[done], "OK"
		switch {
		case op.Verb.Spec().Result == bus.ResultPage:
			page := bus.Value{Kind: bus.LastPage}
			for ; len(lines) > 1 && lines[0] != "OK"; lines = lines[1:] {
				name, text, _ := strings.Cut(strings.TrimPrefix(lines[0], op.Branch+"."), " = ")
				v := valueOf(text)
				page.Rows = append(page.Rows, bus.Row{Name: name, Kind: v.Kind, Amount: v.Amount, Text: v.Text})
			}
			values = append(values, page)
		case op.Verb.Reads():
			_, text, _ := strings.Cut(lines[0], " = ")
			want = op.Branch + "." + op.Name + " = " + text
			values = append(values, valueOf(text))
			if last := &values[len(values)-1]; op.Verb == bus.Sum {
				last.Kind, last.Count = bus.Total, history.AnyCount
			}
		}
		if lines[0] != want {
			return false
		}
		done++
	}
	if len(lines) > 0 {
		return false
	}
	t.Done, t.Values = done, values
	return true
}
