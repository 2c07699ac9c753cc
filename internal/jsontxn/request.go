// Package jsontxn is a whole transaction in JSON, as coord.any.run takes and answers it. docs/json.md describes the same, and
// docs/schema has its JSON Schema.
//
// It imports bus, changes, limits, once, safe, script, verb and jsontext.
package jsontxn

import (
	"bytes"
	"errors"
	"fmt"
	"hash/fnv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
)

// MaxRequestBytes bounds how long one request can keep a coordinator from the others.
const MaxRequestBytes = 8 << 20

var byteOrderMark = []byte("\ufeff")

// Is reports whether a payload is meant as JSON.
func Is(payload []byte) bool {
	payload = bytes.TrimLeft(bytes.TrimPrefix(payload, byteOrderMark), " \t\r\n")
	return len(payload) > 0 && payload[0] == '{'
}

// RefOf names a request after its reply subject. Its sender knows no transaction's ID, so a coordinator passes this on with the
// operations, and a tap can tell which request they are of. It is zero without a reply subject.
func RefOf(reply string) bus.Ref {
	if reply == "" {
		return bus.Ref{}
	}
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(reply)) // documented never to fail
	return bus.Ref{N: hash.Sum64()}
}

// Request is a request that is good to run.
type Request struct {
	// Ops is the claim of its idempotency key, the operations that it lists, and its memo.
	Ops              []bus.Op
	ReadOnly, DryRun bool

	keyed, memo bool
}

// listed returns the operations that the request lists.
func (r *Request) listed() []bus.Op {
	ops := r.Ops
	if r.keyed {
		ops = ops[1:]
	}
	if r.memo {
		ops = ops[:len(ops)-1]
	}
	return ops
}

// Message returns the request as a client of frames would send it.
func (r *Request) Message() bus.Message {
	m := bus.Message{Kind: bus.KindRequest, Seq: 1, Ops: r.Ops, ReadOnly: r.ReadOnly, End: bus.EndCommit}
	if r.DryRun {
		m.End = bus.EndAbort
	}
	return m
}

// Reader reads requests. It passes over nothing: the first token that does not belong ends the reading, so no input takes it
// deeper than a header's list of values. The zero value is ready for use.
type Reader struct {
	tokens
	index int // of the operation that is being read, or NoIndex
}

// Read returns the request, or else the reply that refuses it. Neither refers to the payload.
func (r *Reader) Read(payload []byte) (*Request, *Reply) {
	r.index = NoIndex
	if len(payload) > MaxRequestBytes {
		return nil, r.refuse(fmt.Errorf("%w: a request in JSON may have %d MiB", bus.ErrLimit, MaxRequestBytes>>20))
	}
	r.start(bytes.TrimPrefix(payload, byteOrderMark))
	defer r.release()
	request := &Request{}
	key, fingerprint, memo := r.readFields(request)
	if r.err != nil {
		return nil, r.refuse(r.err)
	}
	if request.memo = memo != ""; request.memo {
		request.Ops = append(request.Ops, bus.Op{Verb: bus.Memo, Text: memo})
	}
	usage := limits.Usage{ReadOnly: request.ReadOnly}
	for i := range request.Ops {
		if err := usage.Add(&request.Ops[i]); err != nil {
			if request.Ops[i].Verb != bus.Memo {
				r.index = i
			}
			return nil, r.refuse(err)
		}
	}
	if err := request.claim(key, fingerprint); err != nil {
		return nil, r.refuse(err)
	}
	return request, nil
}

func (r *Reader) refuse(err error) *Reply { return Abort(limits.Refusal(err), r.index) }

var requestFields = setOf(fieldOps, fieldOnce, fieldFingerprint, fieldMemo, fieldReadOnly, fieldDryRun)

func (r *Reader) readFields(request *Request) (key, fingerprint, memo string) {
	var seen fieldSet
	for r.open('{', "a request"); r.more('}'); {
		switch f := r.field(requestFields, &seen, "a request"); f {
		case fieldOps:
			request.Ops = r.readOps()
		case fieldOnce:
			key = r.text(f)
		case fieldFingerprint:
			fingerprint = r.text(f)
		case fieldMemo:
			memo = r.text(f)
		case fieldReadOnly:
			request.ReadOnly = r.boolean(f)
		case fieldDryRun:
			request.DryRun = r.boolean(f)
		default:
		}
	}
	if r.end(); !seen.has(fieldOps) {
		r.fail(errors.New(`a request needs "ops", a list of operations`))
	}
	request.keyed = seen.has(fieldOnce)
	return key, fingerprint, memo
}

func (r *Reader) readOps() []bus.Op {
	ops := make([]bus.Op, 0, 4)
	for r.open('[', `"ops"`); r.more(']'); {
		if len(ops) == bus.MaxOps {
			r.fail(limits.ErrOps)
			break
		}
		r.index = len(ops)
		if ops = append(ops, r.readOp()); r.err == nil {
			r.index = NoIndex
		}
	}
	return ops
}

func (r *Request) claim(key, fingerprint string) error {
	switch {
	case !r.keyed && fingerprint != "":
		return errors.New(`"fingerprint" needs an idempotency key in "once"`)
	case !r.keyed:
		return nil
	case r.ReadOnly:
		return errors.New("the transaction is read-only, so it cannot have an idempotency key")
	}
	branch, name, err := bus.SplitKey(key)
	if err != nil {
		return fmt.Errorf("the idempotency key: %w", err)
	}
	r.Ops = once.At(branch, name, fingerprint, r.Ops)
	return nil
}
