package bus

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
)

const digestBytes = 16

// WithOnce returns ops behind a Once operation for an idempotency key. The key is claimed on the branch
// of the first operation that has one, with a digest of them all. Coming first, its answer outranks any other failure.
// Digests are stored, so the way that they are computed must never change. Ops must not be empty.
func WithOnce(key string, ops []Op) []Op {
	hash := sha256.New()
	b := make([]byte, 0, 128)
	var home string
	for i := range ops {
		op := &ops[i]
		home = cmp.Or(home, op.Branch)
		b = binary.BigEndian.AppendUint64(append(b[:0], byte(op.Verb)), uint64(op.Amount))
		for _, s := range [...]string{op.Branch, op.Name, op.Text} {
			b = append(binary.BigEndian.AppendUint32(b, uint32(len(s))), s...)
		}
		hash.Write(b)
	}
	claim := Op{Verb: Once, Branch: home, Name: key, Text: string(hash.Sum(b[:0])[:digestBytes])}
	return append(append(make([]Op, 0, 1+len(ops)), claim), ops...)
}
