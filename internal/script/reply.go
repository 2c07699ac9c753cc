package script

import (
	"strconv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/safe"
	"github.com/txbus/txbus/internal/verb"
)

// The replies that are always spelled the same.
const (
	OK               = "OK"
	Committed        = "COMMIT OK"
	Aborted          = "ABORTED"
	Unknown          = "COMMIT UNKNOWN"
	AlreadyCommitted = "ALREADY COMMITTED"
)

// FormatValue returns a balance, a sum or a text value as one line. Text that could break the line or drive a
// terminal is quoted.
func FormatValue(v *bus.Value) string {
	if v.Kind == bus.Account || v.Kind == bus.Total {
		return strconv.FormatInt(v.Amount, 10)
	}
	return safe.Text(v.Text)
}

// Assignment returns the line that shows a key's value, given as FormatValue gives it.
func Assignment(key, value string) string { return key + " = " + value }

// AppendReplies appends the reply lines of operations that have succeeded, given the values of the
// reads among them.
func AppendReplies(lines []string, ops []bus.Op, values []bus.Value) []string {
	for i := range ops {
		op := &ops[i]
		switch spec := verb.Of(op.Verb); {
		case spec.Target == verb.IdempotencyKey:
		case spec.Result == verb.NoResult:
			lines = append(lines, OK)
		case len(values) == 0:
			// They were lost with a node, and the outcome's line says so.
		case spec.Result == verb.Page:
			for _, row := range values[0].Rows {
				value := FormatValue(&bus.Value{Kind: row.Kind, Amount: row.Amount, Text: row.Text})
				lines = append(lines, Assignment(op.Branch+"."+row.Name, value))
			}
			lines, values = append(lines, OK), values[1:]
		default:
			lines, values = append(lines, Assignment(op.Branch+"."+op.Name, FormatValue(&values[0]))), values[1:]
		}
	}
	return lines
}

// NotFound returns the reply to an operation whose key does not exist.
func NotFound(v bus.Verb) string {
	if verb.Of(v).BareNotFound {
		return "NOT FOUND"
	}
	return "NOT FOUND, ABORTED"
}
