package plaintext

import (
	"time"

	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

const (
	// abandonedTime is how long a transaction may be prepared before it counts as in doubt. Only its sender can end it, and nothing
	// shows whether that lives.
	abandonedTime = 5 * time.Second
	// longAgo is how long a vote from the log has been prepared, for all that is known.
	longAgo = 100 * 365 * 24 * time.Hour
	// opMemory is about what an operation keeps besides its name and its text.
	opMemory = 256
)

// session is one plain-text transaction, with what a coordinator would otherwise keep of it. It is that transaction's txn.Driver.
type session struct {
	names *Names
	txn   *txn.Txn

	running bool // it counts towards the totals of Names
	usage   limits.Usage
	bytes   int

	replayed             bool // it is from the log, so it voted at some time before this process knew of it
	votedAt, committedAt time.Duration
}

func (s *session) aborted() string { return "ABORTED " + s.txn.Failure.String() }

// charge counts an operation's memory, and returns that of all the transactions that are running.
func (s *session) charge(op *bus.Op) int {
	bytes := opMemory + len(op.Name) + len(op.Text)
	s.bytes += bytes
	s.names.runningBytes += bytes
	return s.names.runningBytes
}

func (s *session) stopRunning() {
	if s.running {
		s.running = false
		s.names.running--
		s.names.runningBytes -= s.bytes
	}
}

// VoteDurable has nothing to do, since the answer waits for the log by itself.
func (*session) VoteDurable(*txn.Txn) {}

func (s *session) Ended(t *txn.Txn) {
	s.stopRunning()
	if t.HasCommitted() {
		s.names.remember(s)
	}
}

// AppendQuestions asks every branch whether it has had a COMMIT for the name, and tells for how long this one has been prepared.
func (s *session) AppendQuestions(questions []bus.Vote, t *txn.Txn) []bus.Vote {
	prepared := s.names.proc.Now.Mono - s.votedAt
	if s.replayed {
		prepared = longAgo
	}
	return append(questions, bus.Vote{Txn: t.ID, PreparedFor: int64(prepared)})
}

func (*session) Stuck(_ *txn.Txn, snapshotAge time.Duration) string {
	if snapshotAge < abandonedTime {
		return ""
	}
	return "has committed elsewhere, and waits for its sender's COMMIT here"
}
