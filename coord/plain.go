package coord

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/textfile"
)

const valuesLost = "ERROR the values that were read have been lost"

func (m *machine) runText(reply string, text []byte) {
	if request, err := parseWhole(text); err != nil {
		m.port.Reject(reply, err.Error())
	} else if reply != "" && !safe.Reply(reply) {
		m.port.Malformed++
	} else if busy := m.runAlone(&txn{reply: reply}, request); busy != nil {
		m.port.Answer(reply, script.Aborted+" "+busy.String())
	}
}

// parseWhole reads the lines of one transaction. Nothing runs unless all of them are good.
func parseWhole(text []byte) (*bus.Message, error) {
	var w script.Whole
	for line, err := range textfile.Lines(text, script.MaxLineBytes) {
		var c script.Command
		if err == nil {
			c, err = script.Parse(line.Text)
		}
		if err == nil {
			err = w.Add(&c)
		}
		if err != nil && w.Begin.Action != script.Begin && strings.Contains(line.Text, `{`) {
			err = fmt.Errorf(`%w (a request in JSON is one object, such as {"ops":[...]})`, err)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line.Number, err)
		}
	}
	if w.Begin.Action != script.Begin {
		return nil, errors.New("send the lines of one transaction, from BEGIN to COMMIT")
	}
	request := &bus.Message{Seq: 1, End: bus.EndAbort, ReadOnly: w.Begin.ReadOnly, Ops: w.Begin.Keyed(w.Ops)}
	if w.End == script.Commit {
		request.End = bus.EndCommit
	}
	return request, nil
}

func (m *machine) answerText(t *txn) {
	var lines []string
	fits := script.LeastReplyBytes(t.values) <= m.port.MaxAnswer() // or else they would take much memory for nothing
	if fits {
		lines = script.AppendReplies([]string{script.OK}, t.ops[:t.done], t.values)
	}
	last := script.Committed
	switch f := t.outcome.failure; {
	case t.outcome.standing == bus.Unknown:
		last = script.Unknown
	case f == nil:
		if len(t.values) == 0 && anyReads(t.ops) {
			lines = []string{valuesLost}
		}
	case f.Cause == bus.NotFound && t.done < len(t.ops):
		last = script.NotFound(t.ops[t.done].Verb)
	case f.Cause == bus.Repeat:
		lines, last = appendFirstReads(lines, f.Result), script.AlreadyCommitted
	case f.Cause == bus.Negative || f.Cause == bus.Canceled:
		last = script.Aborted
	default:
		last = script.Aborted + " " + f.String()
	}
	if !fits || !m.port.Answer(t.reply, strings.Join(append(lines, last), "\n")) {
		m.port.Answer(t.reply, "ERROR the replies are larger than the NATS server's max_payload\n"+last)
	}
}

// appendFirstReads appends the replies to the reads of the commit that a request repeats.
func appendFirstReads(lines []string, result string) []string {
	ops, values, err := once.DecodeResult(result, nil)
	if err != nil {
		return []string{valuesLost}
	}
	return script.AppendReplies(lines, slices.DeleteFunc(ops, func(op bus.Op) bool { return !op.Verb.Reads() }), values)
}
