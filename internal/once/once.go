// Package once is idempotency keys as clients, coordinators, branches and backups all know them: how one is claimed, and what
// is kept of it. All of that is stored, so no hash or layout here may change.
//
// It imports bus, pack, safe and stored.
package once

import (
	"crypto/sha256"
	"encoding/base64"

	"github.com/txbus/txbus/bus"
)

// Hash stands for a key's name, or for what a request asks. It has no secret, so a backup's can be restored anywhere.
type Hash [16]byte

// HashOf returns the start of a text's SHA-256.
func HashOf(text string) Hash {
	sum := sha256.Sum256([]byte(text))
	return Hash(sum[:])
}

// DigestOf returns a claim's Text as a Hash, which it is already unless another client has made it.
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

// Claims reports whether a verb claims its transaction's idempotency key.
func Claims(v bus.Verb) bool { return v == bus.Once || v == bus.OnceAt }

// At returns ops behind the claim of the idempotency key branch.name. Without a fingerprint its digest is that of bus.WithOnce,
// so either form of a key knows the other's commit.
func At(branch, name, fingerprint string, ops []bus.Op) []bus.Op {
	claim := bus.Op{Verb: bus.OnceAt, Branch: branch, Name: name}
	if fingerprint == "" && len(ops) > 0 {
		ops = bus.WithOnce(name, ops)
		claim.Text = ops[0].Text
		ops[0] = claim
		return ops
	}
	digest := HashOf("\x00" + fingerprint) // no list of operations starts so
	claim.Text = string(digest[:])
	return append([]bus.Op{claim}, ops...)
}
