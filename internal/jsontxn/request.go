// Package jsontxn is a whole transaction in JSON, or a batch of them, as coord.any.run takes and answers it. docs/reference/json.md describes
// the same, and docs/schema has its JSON Schema.
//
// It imports bus, bus/safe, changes, limits, once, script and jsontext.
package jsontxn

import (
	"bytes"
	"errors"
	"fmt"
	"hash/fnv"

	"github.com/txbus/txbus/bus"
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

// RefOf derives a name for a request from its reply subject and its index in its batch. The sender of JSON knows no transaction
// ID, so the coordinator sends this name along with the operations, and a tracer can match them to the request. It is zero without
// a reply subject.
func RefOf(reply string, batchIndex int) bus.Ref {
	if reply == "" {
		return bus.Ref{}
	}
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(reply)) // documented never to fail
	return bus.Ref{N: hash.Sum64() + uint64(batchIndex)}
}

// Request is a request that has been parsed and checked.
type Request struct {
	// Ops is the reservation of its idempotency key, the operations that it lists, and its memo.
	Ops              bus.Ops
	ReadOnly, DryRun bool
	Snapshot         Snapshot
	// BatchIndex is its index in its batch, from 0.
	BatchIndex int

	keyed, memo bool // whether Ops has the first, and the last, of those
}

// listed returns the operations that the request lists.
func (r *Request) listed() []bus.Op {
	ops := r.Ops.Body()
	if r.memo {
		ops = ops[:len(ops)-1]
	}
	return ops
}

// Message returns the request as a client of frames would send it.
func (r *Request) Message() bus.Message {
	m := bus.Message{Kind: bus.KindRequest, Seq: 1, Ops: r.Ops, ReadOnly: r.ReadOnly, End: bus.EndCommit}
	if r.DryRun {
		m.End = bus.EndDryRun
	}
	return m
}

func (r *Request) addIdempotencyKey(key, fingerprint string) error {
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
