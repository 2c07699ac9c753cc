package once

import (
	"errors"
	"fmt"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/valuecodec"
)

const (
	// MaxResultBytes bounds an encoded result. The longest text value fits.
	MaxResultBytes = 128 << 10
	// MaxDataBytes bounds what an interactive transaction chooses to store.
	MaxDataBytes = 4 << 10
)

// CheckResult returns why an encoded result cannot be stored, or nil.
func CheckResult(result string) error {
	if len(result) > MaxResultBytes {
		return fmt.Errorf("%w: a transaction may store %d KiB of what it reads with its idempotency key", bus.ErrLimit, MaxResultBytes>>10)
	}
	return nil
}

// EncodeResult returns what is stored of a whole transaction's operations, the one that reserves its key left out, and of the values of its reads:
//
//	[count of operations, [[index, verb, branch, name, value], ...]]
//
// It is empty if there are no reads.
func EncodeResult(ops []bus.Op, values []bus.Value) string {
	if len(values) == 0 {
		return ""
	}
	w := pack.NewWriter()
	w.Array(2)
	w.Uint(uint64(len(ops)))
	w.Array(len(values))
	for i := range ops {
		if op := &ops[i]; op.Verb.Reads() {
			w.Array(5)
			w.Uint(uint64(i))
			w.Byte(uint8(op.Verb))
			w.Text(op.Branch)
			w.Text(op.Name)
			valuecodec.WriteValue(w, &values[0])
			values = values[1:]
		}
	}
	return string(w.Data())
}

// EncodeData returns what is stored of an interactive transaction's own choice of bytes. It looks like the result of one read.
func EncodeData(key *bus.Op, data []byte) string {
	if len(data) == 0 {
		return ""
	}
	return EncodeResult([]bus.Op{{Verb: bus.Get, Branch: key.Branch, Name: key.Name}}, []bus.Value{{Kind: bus.Text, Text: string(data)}})
}

// DecodeResult is the reverse of EncodeResult, for the request that is found to be a repeat. Operations that read nothing come
// back zero. An empty result stands for as many of those as the repeat has, unless that has reads, which the first commit then lacked.
func DecodeResult(result string, repeat []bus.Op) (ops []bus.Op, values []bus.Value, err error) {
	if result == "" {
		for i := range repeat {
			if repeat[i].Verb.Reads() {
				return nil, nil, errors.New("the first commit has stored no values")
			}
		}
		return make([]bus.Op, len(repeat)), nil, nil
	}
	var r pack.Reader
	r.Reset([]byte(result))
	valuecodec.Expect(&r, r.Array(), 2)
	ops = make([]bus.Op, min(r.Uint(), bus.MaxOps))
	var next uint64
	values = pack.List(&r, func(r *pack.Reader) bus.Value {
		valuecodec.Expect(r, r.Array(), 5)
		at, op := r.Uint(), bus.Op{Verb: bus.Verb(r.Byte()), Branch: r.Name(safe.Token), Name: r.Text()}
		if at < next || at >= uint64(len(ops)) || !op.Verb.Reads() || op.Check() != nil {
			r.Fail(errors.New("a stored value is of no read"))
			return bus.Value{}
		}
		ops[at], next = op, at+1
		return valuecodec.ReadValue(r)
	})
	if err := r.End(); err != nil {
		return nil, nil, err
	}
	return ops, values, nil
}
