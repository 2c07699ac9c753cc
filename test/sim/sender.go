package sim

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/tools/history"
)

// sender runs transactions without a session, one request after another: through a coordinator in plain text (textrun.go) or JSON
// (jsonrun.go, jsonbatch.go), or as their coordinator (textbranch.go). It writes and reads all that itself, as a user of the
// protocol would.
type sender struct {
	*scenario
	caller  *Caller
	working bool
	serial  int
}

func (s *sender) busy() bool { return s.working }

func (s *sender) resume() {
	if !s.working {
		s.working = true
		s.After(s.thought(), s.next)
	}
}

// rest ends one transaction, and starts the next.
func (s *sender) rest() {
	s.working = false
	s.resume()
}

func (s *sender) next() {
	if s.left == 0 {
		s.working = false
		return
	}
	s.left--
	plan := s.workload.Next(s.Rand)
	if !s.workload.Ordered && s.Chance(0.3) {
		if s.Chance(0.4) {
			s.runBatch(plan)
		} else {
			s.runJSON(plan)
		}
		return
	}
	begin, ops := spell(plan.Ops)
	size := 0
	for i := range ops {
		size += len(lineOf(&ops[i], true)) + 1
	}
	switch {
	case size > s.MaxPayload-100 || len(ops) == 0 || begin.Once != "" && !slices.ContainsFunc(ops, hasBranch):
		s.rest()
	case begin.Once != "" || plan.ReadOnly || !hasBranch(ops[0]) || s.Chance(0.4) || slices.ContainsFunc(ops, func(op bus.Op) bool { return op.Verb.Spec().Target == bus.TargetPrefix }):
		s.runWhole(&begin, ops, plan)
	default:
		for i := range ops[1:] {
			ops[i+1].Branch = cmp.Or(ops[i+1].Branch, ops[i].Branch)
		}
		s.runAtBranches(ops, plan.Commit)
	}
}

func hasBranch(op bus.Op) bool { return op.Branch != "" }

func (s *sender) begin(ops []bus.Op) *history.Txn {
	t := &history.Txn{Call: int64(s.now), Ops: ops, Standing: bus.Unknown, Bare: true}
	s.keep(t, nil)
	return t
}

// ask calls exactly one of answered and silent.
func (s *sender) ask(subject, text string, patience time.Duration, answered func(string), silent func()) {
	open := true
	s.caller.Ask(subject, text, func(answer string) {
		if open {
			open = false
			answered(answer)
		}
	})
	s.After(patience, func() {
		if open {
			open = false
			silent()
		}
	})
}

// spell returns the idempotency key, if any, and the nearest operations that the command language has.
func spell(planned []bus.Op) (begin script.Command, ops []bus.Op) {
	for _, op := range planned {
		op.ForUpdate = false
		switch spec := op.Verb.Spec(); {
		case op.Verb == bus.Once:
			begin.Once = op.Name
			continue
		case op.Verb == bus.OnceAt:
			begin = script.Command{Once: op.Name, At: op.Branch, Fingerprint: history.Fingerprint(&op)}
			continue
		case op.Verb == bus.Census:
			op.Verb = bus.Sum
		case op.Verb == bus.Create:
			op.Verb, op.Amount = bus.Deposit, op.Amount+1
		case op.Verb == bus.ScanOnce, op.Verb == bus.History, op.Verb == bus.KeepEvent, spec.Target == bus.TargetFeed:
			continue
		case spec.Help == "":
			op = bus.Op{Verb: bus.Get, Branch: op.Branch, Name: op.Name}
		case spec.Result == bus.ResultPage:
			op.Limit, op.Text = 0, ""
		}
		ops = append(ops, op)
	}
	return begin, ops
}

func lineOf(op *bus.Op, withBranch bool) string {
	key := op.Name
	if withBranch {
		key = op.Branch + "." + key
	}
	switch line := op.Verb.String() + " " + key; op.Verb.Spec().Argument {
	case bus.ArgAmount, bus.ArgBalance:
		return line + " " + strconv.FormatInt(op.Amount, 10)
	case bus.ArgEvent:
		return "PUBLISH " + op.Name + " " + op.Text[1:]
	case bus.ArgMemo:
		return "MEMO " + op.Text
	case bus.ArgText:
		return line + " " + op.Text
	case bus.ArgFloor:
		return line + " FLOOR " + strings.Replace(strconv.FormatInt(op.Floor, 10), strconv.FormatInt(bus.NoFloor, 10), "NONE", 1)
	case bus.ArgAmountAs:
		return line + " " + strconv.FormatInt(op.Amount, 10) + " AS " + op.Text
	case bus.ArgTTL:
		return line + " " + op.TTL.String()
	default:
		return line
	}
}

// valueOf relies on the workload, none of whose text values is a number.
func valueOf(text string) bus.Value {
	number, account, held := strings.Cut(text, " held on ")
	switch amount, err := strconv.ParseInt(number, 10, 64); {
	case err != nil:
		return bus.Value{Kind: bus.Text, Text: text}
	case held:
		return bus.Value{Kind: bus.Held, Amount: amount, Text: account[strings.Index(account, ".")+1:]}
	default:
		return bus.Value{Kind: bus.Account, Amount: amount}
	}
}

// failureOf reads "ABORTED <cause>", with the key that may follow. It returns nil for any other line.
func failureOf(line string) *bus.Failure {
	for cause := bus.NotFound; cause <= bus.SnapshotTooOld; cause++ {
		if rest, ok := strings.CutPrefix(line, "ABORTED "+cause.String()); ok {
			f := &bus.Failure{Cause: cause, Detail: strings.TrimPrefix(rest, ": ")}
			if cause == bus.Negative {
				f.Branch, f.Name, _ = strings.Cut(f.Detail, ".")
			}
			return f
		}
	}
	return nil
}
