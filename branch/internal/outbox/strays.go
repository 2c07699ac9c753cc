package outbox

import (
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// maxUnread is how many ends of the stream may wait to be read. The strays before any further one are not counted.
var maxUnread = threshold.New("outbox.maxUnread", 1024, 1)

// strays counts the messages in the stream that are not events. No put depends on it.
//
// It need not read the other branches' events. Every put follows an end that its branch has seen, so it is enough to read back from
// each such end, as far as there are strays.
type strays struct {
	branch *relay.Branch

	count   uint64
	latest  string // names the last one found
	warning node.Timer

	name    string // the stream's
	created int64  // tells it from an earlier stream of its name
	seen    uint64 // the messages up to here are read, in unread, or left to another branch
	unread  []span
	reading bool
}

// span is the messages with sequences in (after, last].
type span struct{ after, last uint64 }

// isStray reports whether a message is no event. A copy that JetStream has made of one, in answer to a direct get, is none: it has
// a header that JetStream adds.
func isStray(m *node.Publication) bool {
	txn := m.Header.Get(safe.TxnHeader)
	return txn == "" || !strings.HasPrefix(m.Header.Get(safe.IDHeader), txn) || m.Header.Get(nats.JSStream) != ""
}

// onInfo hears where the stream ends.
func (s *strays) onInfo(r *node.StreamResult) {
	if r.Created != s.created {
		s.name, s.created, s.seen, s.unread = r.Name, r.Created, 0, nil
	}
	if r.Last > s.seen && len(s.unread) < s.branch.Thresholds.Of(maxUnread) {
		s.unread = append(s.unread, span{s.seen, r.Last})
	}
	s.skipTo(r.Last)
	s.read()
}

// skipTo notes that the messages up to one need no reading.
func (s *strays) skipTo(last uint64) { s.seen = max(s.seen, last) }

func (s *strays) read() {
	if s.reading || len(s.unread) == 0 {
		return
	}
	s.reading = true
	created := s.created
	s.branch.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamNext, Seq: s.unread[0].last, AnyReplica: true}, func(r *node.StreamResult) {
		s.reading = false
		if created == s.created && (r.Err == nil || r.Refused) { // or else the next description tries again
			s.onRead(r)
		}
	})
}

func (s *strays) onRead(r *node.StreamResult) {
	m, first := r.Message, &s.unread[0]
	found := m != nil && m.Seq == first.last && isStray(m)
	if found {
		s.add(m)
		first.last--
	}
	if !found || first.last == first.after {
		s.unread = s.unread[1:]
	}
	s.read()
}

func (s *strays) add(m *node.Publication) {
	s.count++
	s.latest = fmt.Sprintf("message %d, on %s", m.Seq, safe.Brief(m.Subject))
	if s.warning.Due(s.branch.Now(), time.Minute) {
		s.branch.Logger.Warn("the stream of events has a stray message, which is not txbus's and is passed over", "branch", s.branch.Name, "stray", s.latest, "strays", s.count)
	}
}

func (s *strays) describe(r *nodereport.Report) {
	r.Events.Strays = s.count
	if s.count > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("stream %s has stray messages, which are not txbus's and which consumers get too: %d found, such as %s", s.name, s.count, s.latest))
	}
}
