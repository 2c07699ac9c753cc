package script

import (
	"strconv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
)

// The replies that are always spelled the same.
const (
	OK               = "OK"
	Committed        = "COMMIT OK"
	Aborted          = "ABORTED"
	Unknown          = "COMMIT UNKNOWN"
	AlreadyCommitted = "ALREADY COMMITTED"
)

// FormatValue returns a balance, a sum, a hold or a text value of a branch as one line. Text that could break the line or
// drive a terminal is quoted. The branch is empty where keys are written without one.
func FormatValue(v *bus.Value, branch string) string {
	switch {
	case v.Kind == bus.Account || v.Kind == bus.Total:
		return strconv.FormatInt(v.Amount, 10)
	case v.Kind == bus.ChangePosition:
		return strconv.FormatInt(v.NextChange(), 10)
	case v.Kind == bus.Held && branch != "":
		return FormatHold(v.Amount, branch+"."+v.Text)
	case v.Kind == bus.Held:
		return FormatHold(v.Amount, v.Text)
	}
	return safe.Text(v.Text)
}

// FormatHold is FormatValue for a hold.
func FormatHold(amount int64, account string) string {
	return strconv.FormatInt(amount, 10) + " held on " + safe.Text(account)
}

// Assignment returns the line that shows a key's value, given as FormatValue gives it.
func Assignment(key, value string) string { return key + " = " + value }

// AppendReplies appends the reply lines of operations that have succeeded, given the values of the
// reads among them.
func AppendReplies(lines []string, ops []bus.Op, values []bus.Value) []string {
	for i := range ops {
		op := &ops[i]
		switch spec := op.Verb.Spec(); {
		case spec.Target == bus.TargetIdempotencyKey:
		case spec.Result == bus.ResultNone:
			lines = append(lines, OK)
		case len(values) == 0:
			// They were lost with a node, and the outcome's line says so.
		case spec.Result == bus.ResultEntries:
			for _, c := range changes.ReadPage(values[0].Text).Entries {
				lines = append(lines, c.String())
			}
			lines, values = append(lines, OK), values[1:]
		case spec.Result == bus.ResultPage:
			for _, row := range values[0].Rows {
				value := FormatValue(new(row.Value()), op.Branch)
				lines = append(lines, Assignment(op.Branch+"."+row.Name, value))
			}
			lines, values = append(lines, OK), values[1:]
		default:
			lines, values = append(lines, Assignment(op.Branch+"."+op.Name, FormatValue(&values[0], op.Branch))), values[1:]
		}
	}
	return lines
}

// LeastReplyBytes returns a lower bound on the size of the reply lines for these values.
func LeastReplyBytes(values []bus.Value) (size int) {
	for i := range values {
		if values[i].Kind == bus.Text {
			size += len(values[i].Text)
		}
		for _, row := range values[i].Rows {
			size += len(row.Name) + len(row.Text)
		}
	}
	return size
}

// NotFound returns the reply to an operation whose key does not exist.
func NotFound(v bus.Verb) string {
	if v.Spec().BareNotFound {
		return "NOT FOUND"
	}
	return "NOT FOUND, ABORTED"
}
