// Package postcommit is what follows a commit: its events, and its changes. It joins transactions to the outbox and the feed,
// which store those in JetStream: what a vote must carry for them, when they are a reason to vote NO, and what a commit gives them.
//
// It imports executor, feed, logmonitor, outbox, process, record, relay, term and txn. It never ends a transaction.
package postcommit

import (
	"cmp"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// backlogShare divides the room of a log that has a limit, to give the most that each backlog may take.
const backlogShare = 16

// Config is the branch's settings for events and changes.
type Config struct {
	// MaxBacklog bounds the bytes of events, and of changes, that wait to be stored.
	MaxBacklog int64
	// NoEventsReason, unless it is empty, is why the branch refuses to publish.
	NoEventsReason string
	// EventsConfigured tells that the stream of events has settings, and so is to be made before there is any event.
	EventsConfigured bool
	// History is how long changes are kept: zero for as the log has it, and negative for not at all. HistoryMaxBytes bounds
	// them in memory.
	History         time.Duration
	HistoryMaxBytes int64
}

// Streams is the events and the changes of one term. Make one with New.
type Streams struct {
	Events  Events
	Changes Changes

	host *host
}

// New returns Streams with nothing to store.
func New(proc *process.Process, cfg Config, log *term.Log, monitor *logmonitor.Monitor, exec *executor.Executor[*txn.Txn], coordinators *txn.Coordinators) *Streams {
	h := &host{proc: proc, cfg: cfg, log: log, monitor: monitor, pending: map[uint64]func(*node.StreamResult){}}
	branch := &relay.Branch{
		Owner: h, Name: proc.Name, Subjects: proc.Subjects, Durable: proc.Durable, Port: proc.Port, Logger: proc.Logger, Thresholds: proc.Thresholds,
	}
	return &Streams{Events: newEvents(h, branch, coordinators), Changes: newChanges(h, branch, exec), host: h}
}

// Carry performs an operation that touches no key, and takes effect with the commit.
func (s *Streams) Carry(t *txn.Txn, op *bus.Op) *bus.Failure {
	if t.Snapshot != nil {
		return s.host.proc.Failure(bus.Invalid, "a snapshot's reader cannot "+op.Verb.String())
	}
	switch x := t.EnsureExtra(); op.Verb {
	case bus.Memo:
		x.Memo = op.Text
	case bus.Load:
		x.Apart = true
	case bus.Renumber:
		x.Renumber = uint64(min(max(op.FirstChange, s.host.proc.Now.Wall/1000), highestFirstChange))
	default:
		return s.Events.add(t, op)
	}
	return nil
}

// Admit completes what a transaction's vote must carry for its events and changes, or returns why it may not vote YES.
func (s *Streams) Admit(t *txn.Txn) *bus.Failure {
	if t.Extra == nil && !s.Changes.Feed.On() {
		return nil
	}
	return cmp.Or(s.Events.admit(t), s.Changes.admit(t))
}

// Pending returns what to call with the result of a request to a stream, or nil if it was not made in this term.
func (s *Streams) Pending(result *node.StreamResult) func(*node.StreamResult) {
	done := s.host.pending[result.ID]
	delete(s.host.pending, result.ID)
	return done
}

// Flush goes on with the storing. The log must be pumped after it.
func (s *Streams) Flush() {
	s.Events.Outbox.Flush()
	s.Changes.Feed.Flush()
}

// Wake returns when to call Flush again.
func (s *Streams) Wake() time.Duration { return min(s.Events.Outbox.Wake(), s.Changes.Feed.Wake()) }

// Describe adds the backlogs to a report.
func (s *Streams) Describe(r *nodereport.Report) {
	s.Events.Outbox.Describe(r, s.host.backlogLimit())
	s.Changes.Feed.Describe(r, s.host.backlogLimit())
}

// host is what the outbox and the feed have of the branch. It is a relay.Owner.
type host struct {
	proc    *process.Process
	cfg     Config
	log     *term.Log
	monitor *logmonitor.Monitor
	pending map[uint64]func(*node.StreamResult) // by the IDs of the requests under way
}

func (h *host) Now() node.Now            { return h.proc.Now }
func (h *host) Write(rec *record.Record) { h.log.Write(rec) }
func (h *host) Sync(done func())         { h.log.Sync(done) }
func (h *host) Eventually(done func())   { h.log.Eventually(h.proc.Now, done) }
func (h *host) MessageBytes() int        { return h.proc.MessageBytes() }

func (h *host) Ask(request node.StreamRequest, done func(*node.StreamResult)) {
	h.pending[h.proc.RequestStream(request)] = done
}

// backlogLimit holds for the events, and for the changes. Both are part of each checkpoint.
func (h *host) backlogLimit() int64 {
	if room := h.monitor.Info.Capacity; room > 0 {
		return min(h.cfg.MaxBacklog, room/backlogShare)
	}
	return h.cfg.MaxBacklog
}
