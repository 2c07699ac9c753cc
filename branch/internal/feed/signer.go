package feed

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/node"
)

// Anybody can publish on a branch's subject, with any headers. So the branch signs its own messages, with an HMAC whose key only its
// log has. The signature covers the message that this one was to follow, which gives a copy away.
const (
	afterHeader     = "Txbus-After" // the message before it on its subject
	prevHeader      = "Txbus-Prev"  // the last of those that is the branch's own
	signatureHeader = "Txbus-Seal"
)

// origin is who has written a message, as far as the message itself shows.
type origin uint8

const (
	stray    origin = iota
	unsigned        // it names changes from before the key, which have no signature: see formats.UnsignedChanges
	signed
)

// message is one on the branch's subject.
type message struct {
	node.Span
	origin          origin
	at, after, prev uint64 // stream sequences; the last two are those of its headers, and known only if it is signed
	data            []byte
}

// signer tells the branch's own messages from any others.
type signer struct {
	key string
	// Only the changes before signedFrom may lack a signature. No message beyond unsignedTo has been found to hold those.
	signedFrom, unsignedTo uint64
}

func newKey(random *rand.Rand) string {
	return string(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, random.Uint64()), random.Uint64()))
}

func (s *signer) sign(m *message) string {
	mac := hmac.New(sha256.New, []byte(s.key))
	mac.Write(fmt.Appendln(nil, m.Log, m.First, m.Last, m.after, m.prev))
	mac.Write(m.data)
	return hex.EncodeToString(mac.Sum(nil)[:sha256.Size/2])
}

func (s *signer) header(m *message) nats.Header {
	h := m.Header()
	h.Set(afterHeader, strconv.FormatUint(m.after, 10))
	h.Set(prevHeader, strconv.FormatUint(m.prev, 10))
	h.Set(signatureHeader, s.sign(m))
	return h
}

// parse is the reverse of header. A message that it finds signed may still be a copy.
func (s *signer) parse(p *node.Publication) *message {
	span, hasSpan := node.SpanOf(p.Header)
	m := &message{Span: span, at: p.Seq, data: p.Data}
	m.after, _ = strconv.ParseUint(p.Header.Get(afterHeader), 10, 64) // the signature fails for any other number
	m.prev, _ = strconv.ParseUint(p.Header.Get(prevHeader), 10, 64)
	switch {
	case !hasSpan:
	case hmac.Equal([]byte(p.Header.Get(signatureHeader)), []byte(s.sign(m))):
		m.origin = signed
	case m.First < s.signedFrom && numberAfter(m.data, "["+seqField) == m.First:
		m.origin = unsigned
	}
	return m
}

// owns reports whether a message is that of a log, in this history or in one that a copy of the log has had.
func (s *signer) owns(m *message, log uint64) bool {
	return m.origin == signed || m.origin == unsigned && m.at <= s.unsignedTo && m.Log == log
}
