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

// Anybody can put a message on a branch's subject, with any headers. So the branch seals its own with a key that only its log has.
// The seal covers the message that this one was to follow, which gives a copy away.
const (
	afterHeader = "Txbus-After" // the message before it on its subject
	prevHeader  = "Txbus-Prev"  // the last of those that is the branch's own
	sealHeader  = "Txbus-Seal"
)

// standing is whose a message is, by the look of it.
type standing uint8

const (
	stray    standing = iota
	unsealed          // it claims changes from before the key, which log format 2 stored without a seal
	sealed
)

// message is one on the branch's subject.
type message struct {
	node.Span
	standing        standing
	at, after, prev uint64 // places in the stream; the last two are known only if it is sealed
	data            []byte
}

// sealer tells the branch's own messages from any others.
type sealer struct {
	key string
	// Only the changes before sealedFrom may lack a seal. No message beyond unsealedTo has been found to hold those.
	sealedFrom, unsealedTo uint64
}

func newKey(random *rand.Rand) string {
	return string(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, random.Uint64()), random.Uint64()))
}

func (s *sealer) seal(m *message) string {
	mac := hmac.New(sha256.New, []byte(s.key))
	mac.Write(fmt.Appendln(nil, m.Log, m.First, m.Last, m.after, m.prev))
	mac.Write(m.data)
	return hex.EncodeToString(mac.Sum(nil)[:sha256.Size/2])
}

func (s *sealer) header(m *message) nats.Header {
	h := m.Header()
	h.Set(afterHeader, strconv.FormatUint(m.after, 10))
	h.Set(prevHeader, strconv.FormatUint(m.prev, 10))
	h.Set(sealHeader, s.seal(m))
	return h
}

// examine is the reverse of header. One that it finds sealed may still be a copy.
func (s *sealer) examine(p *node.Publication) *message {
	span, claimed := node.SpanOf(p.Header)
	m := &message{Span: span, at: p.Seq, data: p.Data}
	m.after, _ = strconv.ParseUint(p.Header.Get(afterHeader), 10, 64) // the seal fails for any other number
	m.prev, _ = strconv.ParseUint(p.Header.Get(prevHeader), 10, 64)
	switch {
	case !claimed:
	case hmac.Equal([]byte(p.Header.Get(sealHeader)), []byte(s.seal(m))):
		m.standing = sealed
	case m.First < s.sealedFrom && numberAfter(m.data, "["+seqField) == m.First:
		m.standing = unsealed
	}
	return m
}

// owns reports whether a message is that of a log, in this history or in one that a copy of the log has had.
func (s *sealer) owns(m *message, log uint64) bool {
	return m.standing == sealed || m.standing == unsealed && m.at <= s.unsealedTo && m.Log == log
}
