package coord

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/safe"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/textfile"
)

const valuesLost = "ERROR the values that were read have been lost"

// runText runs a whole transaction that came as plain text. Its sender has no session and sends no
// heartbeats, so the transaction runs to its end whether or not anybody still listens.
func (m *machine) runText(reply string, text []byte) {
	request, err := parseWhole(text)
	switch {
	case err != nil:
		m.port.Reject(reply, err.Error())
	case reply != "" && !safe.Reply(reply):
		m.port.Malformed++
	case m.full(sizeOf(request.Ops)):
		m.aborts[bus.Busy.String()]++
		m.port.Answer(reply, script.Aborted+" "+m.busy().String())
	default:
		m.load.open++
		m.begin(&txn{plain: true, reply: reply, heard: true}, request)
	}
}

// parseWhole reads the lines of one transaction. Nothing runs unless all of them are good.
func parseWhole(text []byte) (*bus.Message, error) {
	request := &bus.Message{Seq: 1, End: bus.EndAbort}
	var usage limits.Usage
	var began, ended bool
	var begin script.Command
	take := func(c script.Command) error {
		switch {
		case c.Action == script.Nothing:
		case ended:
			return errors.New("a request holds one transaction, and this line is after its end")
		case began == (c.Action == script.Begin):
			return errors.New("a transaction has one BEGIN, on its first line")
		case c.Action == script.Begin:
			began, begin = true, c
			request.ReadOnly, usage.ReadOnly = c.ReadOnly, c.ReadOnly
		case c.Action == script.Operate:
			request.Ops = append(request.Ops, c.Op)
			return usage.Add(&c.Op)
		case c.Action == script.Commit:
			request.End, ended = bus.EndCommit, true
		default:
			ended = true
		}
		return nil
	}
	for line, err := range textfile.Lines(text, script.MaxLineBytes) {
		var c script.Command
		if err == nil {
			c, err = script.Parse(line.Text)
		}
		if err == nil {
			err = take(c)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line.Number, err)
		}
	}
	if !began {
		return nil, errors.New("send the lines of one transaction, from BEGIN to COMMIT")
	}
	request.Ops = begin.Keyed(request.Ops)
	return request, nil
}

func (m *machine) answerText(t *txn) {
	lines := script.AppendReplies([]string{script.OK}, t.ops[:t.done], t.values)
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
	if !m.port.Answer(t.reply, strings.Join(append(lines, last), "\n")) {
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
