package jsontxn

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// Reader parses requests. It skips nothing but a field that is null, and stops at the first token that does not belong, so no
// input can nest deeper than a header's list of values. The zero value is ready for use.
type Reader struct {
	tokens
	batchIndex int // of the transaction that is being read in a batch, or NoIndex
	index      int // of the operation that is being read, or NoIndex
}

// Read returns the requests in a payload, or else the reply that refuses all of it. Neither refers to the payload. Unless they are a
// batch, there is exactly one.
func (r *Reader) Read(payload []byte) (requests []Request, batch bool, refusal *Reply) {
	r.batchIndex, r.index = NoIndex, NoIndex
	if len(payload) > MaxRequestBytes {
		return nil, false, r.refuse(fmt.Errorf("%w: a request in JSON may have %d MiB", bus.ErrLimit, MaxRequestBytes>>20))
	}
	r.start(bytes.TrimPrefix(payload, byteOrderMark))
	defer r.release()
	d := r.readFields(requestFields|setOf(fieldEach), "a request")
	r.end()
	requests = d.each
	batch = d.fields.has(fieldEach)
	if !batch {
		requests = []Request{r.finish(&d)}
	}
	if r.err != nil {
		return nil, false, r.refuse(r.err)
	}
	return requests, batch, nil
}

func (r *Reader) refuse(err error) *Reply {
	reply := Abort(limits.Refusal(err), r.index)
	if r.batchIndex != NoIndex {
		reply.Error.Transaction = new(r.batchIndex)
	}
	return reply
}

var requestFields = setOf(fieldOps, fieldOnce, fieldFingerprint, fieldMemo, fieldReadOnly, fieldDryRun, fieldSnapshot, fieldEndSnapshot)

// parsedRequest collects a request's fields, which may come in any order.
type parsedRequest struct {
	fields                 fieldSet
	ops                    []bus.Op
	key, fingerprint, memo string
	readOnly, dryRun       bool
	snapshot               Snapshot
	endSnapshot            bool
	each                   []Request
}

func (r *Reader) readFields(allowed fieldSet, of string) (d parsedRequest) {
	o := object{of: of, allowed: allowed, known: requestFields | setOf(fieldEach)}
	r.open('{', of)
	for f := r.field(&o); f != noField; f = r.field(&o) {
		d.fields = o.given
		if others := d.fields &^ setOf(fieldEach); others != 0 && others != d.fields {
			r.fail(fmt.Errorf(`a request with "each" has no other field: give %s to its transactions`, others))
		}
		switch f {
		case fieldOps:
			d.ops = r.readOps()
		case fieldOnce:
			d.key = r.text(f)
		case fieldFingerprint:
			d.fingerprint = r.text(f)
		case fieldMemo:
			d.memo = r.text(f)
		case fieldReadOnly:
			d.readOnly = r.boolean(f)
		case fieldDryRun:
			d.dryRun = r.boolean(f)
		case fieldSnapshot:
			var err error
			d.snapshot, err = parseSnapshot(r.text(f))
			r.fail(err)
		case fieldEndSnapshot:
			d.endSnapshot = r.boolean(f)
		case fieldEach:
			d.each = r.readEach()
		default:
		}
	}
	return d
}

func (r *Reader) readEach() (requests []Request) {
	var token Token
	for r.open('[', `"each"`); r.more(']'); {
		if len(requests) == MaxBatch {
			r.fail(fmt.Errorf(`%w: "each" may have %d transactions`, bus.ErrLimit, MaxBatch))
			break
		}
		r.batchIndex = len(requests)
		d := r.readFields(requestFields, `a transaction of "each"`)
		request := r.finish(&d)
		r.fail(request.Snapshot.checkInBatch(token))
		request.BatchIndex, token = r.batchIndex, cmp.Or(token, request.Snapshot.Token)
		requests = append(requests, request)
		if r.err == nil {
			r.batchIndex = NoIndex
		}
	}
	return requests
}

func (r *Reader) readOps() []bus.Op {
	ops := make([]bus.Op, 0, 4)
	for r.open('[', `"ops"`); r.more(']'); {
		if len(ops) == bus.MaxOps {
			r.fail(limits.ErrOps)
			break
		}
		r.index = len(ops)
		ops = append(ops, r.readOp())
		if r.err == nil {
			r.index = NoIndex
		}
	}
	return ops
}

// finish builds the request, and makes the checks that need all its fields.
func (r *Reader) finish(d *parsedRequest) Request {
	if r.err != nil {
		return Request{}
	}
	if !d.fields.has(fieldOps) {
		r.fail(errors.New(`a request needs "ops", a list of operations`))
		return Request{}
	}
	request := Request{
		Ops: d.ops, ReadOnly: d.readOnly || d.fields.has(fieldSnapshot), DryRun: d.dryRun, Snapshot: d.snapshot,
		keyed: d.fields.has(fieldOnce), memo: d.memo != "",
	}
	request.Snapshot.End = d.endSnapshot
	switch {
	case d.endSnapshot && d.snapshot.Token == Token{}:
		r.fail(errors.New(`"end_snapshot" needs the token of one in "snapshot"`))
	case d.dryRun && d.fields.has(fieldSnapshot):
		r.fail(errors.New(`a request with "snapshot" has no effect, so it cannot be a dry run`))
	}
	if r.err != nil {
		return Request{}
	}
	if request.memo {
		request.Ops = append(request.Ops, bus.Op{Verb: bus.Memo, Text: d.memo})
	}
	usage := limits.Usage{ReadOnly: request.ReadOnly}
	for i := range request.Ops {
		if err := usage.Add(&request.Ops[i]); err != nil {
			if request.Ops[i].Verb != bus.Memo {
				r.index = i
			}
			r.fail(err)
			return Request{}
		}
	}
	r.fail(request.addIdempotencyKey(d.key, d.fingerprint))
	return request
}
