package jsontxn

import (
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/once"
)

// NoIndex is the Index of an Error that no operation is to blame for.
const NoIndex = -1

// The error codes of a transaction that has succeeded, but whose results cannot be returned.
const (
	valuesLost    = "values_lost"
	replyTooLarge = "reply_too_large"
)

// Reply tells how a transaction has ended.
type Reply struct {
	State    bus.TxnState // Committed, Aborted or Unknown
	Txn      string
	Repeated bool
	DryRun   bool // it would have committed, and was aborted only because it asked for that
	Retries  int
	Snapshot Token // the snapshot that is kept for it, if it has asked for a new one

	// Unless there is an Error, each of Ops has a result, and each read among them one of Values.
	Ops    []bus.Op
	Values []bus.Value
	Error  *Error
}

// Error is why a Reply has no results.
type Error struct {
	Code, Message string
	Branch, Key   string
	Index         int
	Retryable     bool
	// Transaction is the index of the request that a whole batch is refused for, or nil.
	Transaction *int
}

func codeOf(c bus.Cause) string {
	if c == bus.Invalid {
		return "invalid"
	}
	return strings.ReplaceAll(c.String(), " ", "_")
}

// Abort returns the reply to a request that has had no effect.
func Abort(f *bus.Failure, index int) *Reply {
	e := &Error{Code: codeOf(f.Cause), Message: f.String(), Branch: f.Branch, Key: f.Key(), Index: index}
	switch f.Cause {
	case bus.Wounded, bus.Deadlock, bus.Unavailable, bus.Busy, bus.SnapshotTooOld:
		e.Retryable = true
	default:
	}
	return &Reply{State: bus.Aborted, Error: e}
}

// Index returns the operation that is to blame for a cause, given how many of them were done, or NoIndex.
func Index(c bus.Cause, done, ops int) int {
	if done < ops && (c == bus.NotFound || c == bus.WrongKind || c == bus.Overflow || c == bus.Unmet) {
		return done
	}
	return NoIndex
}

// Lost returns the Error of a transaction whose reads have succeeded, but whose values are no longer known.
func Lost() *Error {
	return &Error{Code: valuesLost, Index: NoIndex, Message: "the values that were read have been lost, or the first commit under this key read none"}
}

// WithoutResults returns the reply to send in place of one whose results there is no room to keep. A transaction that writes must keep its
// outcome. Any other can be reported as refused.
func (r *Reply) WithoutResults(busy *bus.Failure, writes bool) *Reply {
	switch {
	case r.Error != nil:
		return r
	case !writes:
		return Abort(busy, NoIndex)
	}
	lost := *r
	lost.Error = &Error{Code: valuesLost, Index: NoIndex, Message: "there was no room to keep the values that were read: " + busy.Detail}
	return &lost
}

// ReplyTo returns the reply to a request, given the OUTCOME that a client of frames would get.
func (r *Request) ReplyTo(o *bus.Message) Reply {
	reply := Reply{State: o.State, Retries: int(o.Retries), Ops: r.listed(), Values: o.Values}
	done := int(o.Done)
	switch f := o.Failure; {
	case o.State == bus.Committed:
		reply.Txn = o.Txn.String()
	case o.State == bus.Unknown:
		reply.Txn, reply.Error = o.Txn.String(), Abort(f, NoIndex).Error
		reply.Error.Retryable = r.keyed
	case f.Cause == bus.Repeat:
		return r.repeat(f)
	case f.Cause == bus.DryRun:
		reply.DryRun = true
	default:
		if r.keyed {
			done--
		}
		reply.Error = Abort(f, Index(f.Cause, done, len(reply.Ops))).Error
		if f.Cause == bus.SnapshotTooOld && r.Snapshot.Token != (Token{}) {
			reply.Error.Retryable = false // it would name the same one again
		}
	}
	return reply
}

func (r *Request) repeat(f *bus.Failure) Reply {
	reply, listed := Reply{State: bus.Committed, Txn: f.Rival.String(), Repeated: true}, r.listed()
	var err error
	reply.Ops, reply.Values, err = once.DecodeResult(f.Result, listed)
	if err != nil {
		reply.Error = Lost()
	}
	// The idempotency record counts a memo among the operations, and does not say whether there was one.
	if n := len(reply.Ops); n > 0 && reply.Ops[n-1].Verb == 0 && (n == len(listed)+1 || r.memo && n != len(listed)) {
		reply.Ops = reply.Ops[:n-1]
	}
	return reply
}

// briefBytes is how much of an error's message fits the smallest max_payload beside the rest of the reply.
const briefBytes = 100

// Encode returns the reply in up to limit bytes, which is bus.MinPayload or more. If it has to, it leaves out the results, or most
// of the error, but never the outcome.
func (r Reply) Encode(limit int) []byte {
	r.Error = r.fault()
	b := r.append(make([]byte, 0, 128), limit)
	if len(b) <= limit {
		return b
	}
	if r.Error == nil {
		r.Error = &Error{Code: replyTooLarge, Index: NoIndex, Message: "the results are larger than the NATS server's max_payload: read less at a time"}
	} else if e := *r.Error; len(e.Message) > briefBytes {
		e.Message = e.Message[:safe.RuneStart(e.Message, briefBytes)] + "..."
		r.Error = &e
	}
	return r.append(b[:0], limit)
}

// fault returns why the reply can have no results at any size, or nil.
func (r *Reply) fault() *Error {
	if r.Error == nil && !complete(r.Ops, r.Values) {
		return Lost()
	}
	return r.Error
}

func complete(ops []bus.Op, values []bus.Value) bool {
	reads := 0
	for i := range ops {
		if ops[i].Verb.Reads() {
			reads++
		}
	}
	return reads <= len(values)
}

var outcomes = map[bus.TxnState]string{bus.Committed: "committed", bus.Aborted: "aborted", bus.Unknown: "unknown"}

// append appends the reply's JSON, and stops early once that is past the limit.
func (r *Reply) append(b []byte, limit int) []byte {
	b = appendText(append(b, '{'), "outcome", outcomes[r.State])
	if r.Txn != "" {
		b = appendText(b, "txn", r.Txn)
	}
	if r.Repeated {
		b = appendBool(b, "repeated", true)
	}
	if r.DryRun {
		b = appendBool(b, "dry_run", true)
	}
	if r.Snapshot != (Token{}) {
		b = appendText(b, "snapshot", r.Snapshot.String())
	}
	if r.Retries > 0 {
		b = strconv.AppendInt(appendName(b, "retries"), int64(r.Retries), 10)
	}
	if r.Error != nil {
		return append(r.Error.append(appendName(b, "error")), '}')
	}
	b = append(appendName(b, "results"), '[')
	for i, values := 0, r.Values; i < len(r.Ops) && len(b) <= limit; i++ {
		b = append(separate(b), '{')
		if r.Ops[i].Verb.Reads() {
			b, values = appendResult(b, &r.Ops[i], &values[0], limit), values[1:]
		}
		b = append(b, '}')
	}
	return append(b, ']', '}')
}

func (e *Error) append(b []byte) []byte {
	b = appendText(append(b, '{'), "code", e.Code)
	if e.Key != "" {
		b = appendText(b, "key", e.Key)
	} else if e.Branch != "" {
		b = appendText(b, "branch", e.Branch)
	}
	if e.Transaction != nil {
		b = strconv.AppendInt(appendName(b, "transaction"), int64(*e.Transaction), 10)
	}
	if e.Index != NoIndex {
		b = strconv.AppendInt(appendName(b, "index"), int64(e.Index), 10)
	}
	return append(appendText(appendBool(b, "retryable", e.Retryable), "message", e.Message), '}')
}
