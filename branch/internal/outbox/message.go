package outbox

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
)

const (
	// putBytes is the most that a put adds to a message: the first line of its headers, the condition, and those of a batch.
	putBytes = 150
	// storeBytes is what JetStream counts for a message, besides its subject, headers and payload.
	storeBytes = 34
	// aliasSeparator begins a suffix to the ID of an event, where a stray message has taken the plain ID.
	aliasSeparator = "+"
)

// composer makes the messages of a branch's events.
type composer struct{ branch *relay.Branch }

// isRestored reports whether an event's text is from a backup, and so has its ID and its transaction's.
func isRestored(text string) bool { return strings.HasPrefix(text, safe.IDHeader) }

// ownHeaders returns the lines with an event's ID and its transaction's, unless its text has them.
func (c composer) ownHeaders(e event) string {
	if isRestored(e.events[e.index].Text) {
		return ""
	}
	txn, salt := e.txn.String(), ""
	if e.salt != 0 {
		salt = "~" + node.LogName(e.salt)
	}
	return safe.IDHeader + ": " + txn + salt + "." + c.branch.Name + "." + strconv.Itoa(e.index+1) + "\n" + safe.TxnHeader + ": " + txn + "\n"
}

func (c composer) text(e event) string { return c.ownHeaders(e) + e.events[e.index].Text }

// wireBytes returns what a text takes in a message, whose lines of headers end in two bytes.
func wireBytes(text string) int {
	headers, _, _ := safe.CutEvent(text)
	return len(text) + strings.Count(headers, "\n") + 1
}

// messageBytes returns the most that an event counts for towards max_msg_size and max_payload.
func (c composer) messageBytes(e event) int64 {
	own := c.ownHeaders(e)
	return int64(putBytes + len(own) + strings.Count(own, "\n") + wireBytes(e.events[e.index].Text))
}

func (c composer) publication(e event) node.Publication {
	headers, payload, _ := safe.CutEvent(e.events[e.index].Text)
	m := node.Publication{Subject: c.branch.Subjects.Event(e.events[e.index].Subject), Header: nats.Header{}, Data: []byte(payload)}
	for name, value := range safe.Headers(c.ownHeaders(e) + headers) {
		m.Header.Add(safe.Sanitize(name, value))
	}
	return m
}

// holds reports whether a stored message is the event e, and not a stray message with its ID.
func (c composer) holds(m *node.Publication, e event) bool {
	want := c.publication(e)
	_, id := safe.Sanitize(safe.IDHeader, m.Header.Get(safe.IDHeader))
	rest, same := strings.CutPrefix(id, want.Header.Get(safe.IDHeader))
	// A server's mappings may have changed the subject of a put.
	rightSubject := m.Subject == want.Subject || m.Header.Get(nats.ExpectedLastSeqHdr) != "" || m.Header.Get(safe.BatchHeader) != ""
	return same && (rest == "" || strings.HasPrefix(rest, aliasSeparator)) && rightSubject && bytes.Equal(m.Data, want.Data) && !isStray(m)
}

// size is what some events count for in their stream.
type size struct {
	total, largest int64
	subject        string // of the largest
}

func (c composer) measure(g group) (s size) {
	for i := g.from; i < g.to; i++ {
		bytes, subject := c.messageBytes(event{g.EventBatch, i}), c.branch.Subjects.Event(g.events[i].Subject)
		s.total += bytes + int64(len(subject)+storeBytes)
		if bytes > s.largest {
			s.largest, s.subject = bytes, subject
		}
	}
	return s
}
