package once

import (
	"encoding/binary"
	"errors"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// Record is an idempotency record: what is kept of a transaction that has committed under an idempotency key.
type Record struct {
	Key    Hash // of its name
	Digest Hash
	Txn    bus.TxnID
	Result string // see EncodeResult
}

// Append appends all but the Key:
//
//	digest | number uvarint | length uvarint | coordinator | length uvarint | result
func (r *Record) Append(b []byte) []byte {
	b = binary.AppendUvarint(append(b, r.Digest[:]...), r.Txn.N)
	for _, s := range [...]string{r.Txn.Coord, r.Result} {
		b = append(binary.AppendUvarint(b, uint64(len(s))), s...)
	}
	return b
}

// ErrMalformed is the error for what is no idempotency record.
var ErrMalformed = errors.New("it is not an idempotency key as a branch keeps one")

// Parse is the reverse of Append. It returns the rest of the text.
func (r *Record) Parse(text string) (rest string, err error) {
	whole := len(text) >= len(r.Digest)
	text = text[copy(r.Digest[:], text):]
	number := func() uint64 {
		n, size := binary.Uvarint([]byte(text[:min(len(text), binary.MaxVarintLen64)]))
		whole, text = whole && size > 0, text[max(size, 0):]
		return n
	}
	r.Txn.N = number()
	for _, s := range [...]*string{&r.Txn.Coord, &r.Result} {
		length := number()
		if !whole || length > uint64(min(len(text), MaxResultBytes)) {
			return "", ErrMalformed
		}
		*s, text = text[:length], text[length:]
	}
	if r.Txn.Coord != "" && safe.Token(r.Txn.Coord) != nil {
		return "", ErrMalformed
	}
	return text, nil
}

// Row returns the record as bus.ScanOnce gives it.
func (r *Record) Row(left int64) bus.Row {
	return bus.Row{Name: r.Key.String(), Kind: bus.Text, Text: string(r.Append(nil)), Attributes: bus.Attributes{ExpiresIn: left}}
}

// ParseRecord is the reverse of Row.
func ParseRecord(name, text string) (r Record, err error) {
	var named bool
	r.Key, named = ParseHash(name)
	if rest, err := r.Parse(text); err != nil || rest != "" || !named {
		return Record{}, ErrMalformed
	}
	return r, nil
}
