// Package once is idempotency keys as clients, coordinators, branches and backups all know them: how one is reserved, and what
// is kept of it. All of that is stored, so no hash or layout here may change.
//
// It imports bus, pack, safe and valuecodec.
package once

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"

	"github.com/txbus/txbus/bus"
)

// LockPrefix starts the name of the lock on an idempotency key. No other key's name has a space, so the two cannot collide.
const LockPrefix = "ONCE "

// Hash stands for a key's name, or for what a request asks. It has no secret, so a backup's can be restored anywhere.
type Hash [16]byte

// HashOf returns the start of a text's SHA-256.
func HashOf(text string) Hash {
	sum := sha256.Sum256([]byte(text))
	return Hash(sum[:])
}

// DigestOf returns the Text of an operation that reserves a key as a Hash, which it is already unless another client has made it.
func DigestOf(text string) (h Hash) {
	if len(text) != len(h) {
		return HashOf(text)
	}
	copy(h[:], text)
	return h
}

var spelling = base64.RawURLEncoding.Strict()

// String returns the hash as a name.
func (h Hash) String() string { return spelling.EncodeToString(h[:]) }

// ParseHash is the reverse of String.
func ParseHash(name string) (h Hash, ok bool) {
	b, err := spelling.DecodeString(name)
	copy(h[:], b)
	return h, err == nil && len(b) == len(h)
}

// At returns a whole transaction's operations behind one that reserves the idempotency key branch.name.
func At(branch, name, fingerprint string, ops bus.Ops) bus.Ops {
	if fingerprint != "" {
		return ops.WithIdempotencyKey(Interactive(branch, name, fingerprint))
	}
	return behind(bus.Op{Verb: bus.OnceAt, Branch: branch, Name: name}, ops)
}

// Everywhere is At for a key that names no branch, which the coordinator reserves on all of them.
func Everywhere(name string, ops bus.Ops) bus.Ops {
	return behind(bus.Op{Verb: bus.Once, Name: name}, ops)
}

// Interactive returns the operation that reserves the key of a transaction whose operations are not known yet. Even with an empty
// fingerprint its digest is that of no list of operations, the empty one included.
func Interactive(branch, name, fingerprint string) bus.Op {
	digest := HashOf("\x00" + fingerprint) // no verb is zero
	return bus.Op{Verb: bus.OnceAt, Branch: branch, Name: name, Text: string(digest[:])}
}

// behind returns ops behind the operation that reserves their key, to which it gives their digest.
func behind(reserve bus.Op, ops bus.Ops) bus.Ops {
	hash := sha256.New()
	b := make([]byte, 0, 128)
	for i := range ops {
		op := &ops[i]
		b = binary.BigEndian.AppendUint64(append(b[:0], byte(op.Verb)), uint64(op.Number()))
		for _, s := range [...]string{op.Branch, op.Name, op.Text} {
			b = append(binary.BigEndian.AppendUint32(b, uint32(len(s))), s...)
		}
		hash.Write(b)
	}
	reserve.Text = string(hash.Sum(b[:0])[:len(Hash{})])
	return ops.WithIdempotencyKey(reserve)
}
