package gateway

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/manager"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/textfile"
)

const valuesLost = "ERROR the values that were read have been lost"

// textAdapter takes the lines of a whole transaction, and answers with a line for each.
type textAdapter struct {
	oneReply
	port    *node.Port
	manager *manager.Manager
}

func (x *textAdapter) receive(replyTo string, text []byte) {
	request, err := parseWhole(text)
	if err != nil {
		x.port.Reject(replyTo, err.Error())
		return
	}
	if f := x.manager.RunSessionless(txn.Origin{Responder: x, ReplyTo: replyTo}, request); f != nil {
		x.refuse(replyTo, f)
	}
}

// refuse answers a transaction that has not been admitted.
func (x *textAdapter) refuse(replyTo string, f *bus.Failure) { x.port.Answer(replyTo, abortedFor(f)) }

func abortedFor(f *bus.Failure) string { return script.Aborted + " " + f.String() }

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

// Ended sends the replies to the operations that were done, and the outcome as the last line.
func (x *textAdapter) Ended(t *txn.Txn) {
	ops, done, values := t.Request.Ops, t.Answer.Done, t.Answer.Values
	var lines []string
	fits := script.LeastReplyBytes(values) <= x.port.MaxAnswer() // or else they would take much memory for nothing
	if fits {
		lines = script.AppendReplies([]string{script.OK}, ops[:done], values)
	}
	last := script.Committed
	switch f := t.Outcome.Failure; {
	case t.Outcome.State == bus.Unknown:
		last = script.Unknown
	case f == nil:
		if len(values) == 0 && txn.AnyReads(ops) {
			lines = []string{valuesLost}
		}
	case f.Cause == bus.NotFound && done < len(ops):
		last = script.NotFound(ops[done].Verb)
	case f.Cause == bus.Repeat:
		lines, last = appendFirstReads(lines, f.Result), script.AlreadyCommitted
	case f.Cause == bus.Negative || f.Cause == bus.Canceled:
		last = script.Aborted
	default:
		last = abortedFor(f)
	}
	if !fits || !x.port.Answer(t.ReplyTo, strings.Join(append(lines, last), "\n")) {
		x.port.Answer(t.ReplyTo, "ERROR the replies are larger than the NATS server's max_payload\n"+last)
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
