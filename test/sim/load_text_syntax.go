package sim

import (
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/tools/history"
)

// asCommands returns the idempotency key, if any, and the nearest operations that the command language has.
func asCommands(planned []bus.Op) (begin script.Command, ops []bus.Op) {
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
