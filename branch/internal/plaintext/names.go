package plaintext

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/nodereport"
)

var (
	maxTaken      = threshold.New("plaintext.maxTaken", 1<<16, 1, 2)     // names that are open or aborted
	keepCommitted = threshold.New("plaintext.keepCommitted", 4096, 1, 2) // names whose COMMIT can be repeated
)

// In a log that has a limit, the open and aborted names may take one part in nameShare, at nameBytes each. They are let in even when
// it is full, so they must leave most of the 4% that it keeps for deletions.
const nameShare, nameBytes = 64, 80

// Names is the plain-text transactions by their names. It is a recovery.Named.
//
// Such a transaction has no BEGIN, so only its name tells a first operation from a later one. The log therefore has each name from
// its first operation on, and to the next owner one that had not voted is aborted. Otherwise the operations after a restart would
// commit without those before it.
type Names struct {
	proc    *process.Process
	log     *term.Log
	monitor *logmonitor.Monitor
	txns    *txn.Table

	byName    map[string]*session
	taken     int        // of those names, the ones that have not committed; Inherit counts them after a replay
	inherited []*session // left open by former owners, oldest first; a name may have been freed since

	running, runningBytes int

	committed   []*session          // oldest first; a name may have been used again since
	lastCommit  map[string]*session // among those, by name
	forgottenAt time.Duration       // no commit from after this time is missing there
	overflowed  bool                // a name that is missing may have committed
}

func newNames(proc *process.Process, log *term.Log, monitor *logmonitor.Monitor, txns *txn.Table) *Names {
	return &Names{proc: proc, log: log, monitor: monitor, txns: txns, byName: map[string]*session{}, lastCommit: map[string]*session{}}
}

// room returns how many names may be open or aborted.
func (n *Names) room() int {
	room := n.proc.Thresholds.Of(maxTaken)
	if capacity := n.monitor.Info.Capacity; capacity > 0 {
		room = int(min(int64(room), max(capacity/nameShare/nameBytes, 1)))
	}
	return room
}

// makeRoom reports whether there is room for a new name. Those that former owners have left give way, since their senders may be
// gone, and no restart frees them.
func (n *Names) makeRoom() bool {
	for n.taken >= n.room() {
		if len(n.inherited) == 0 {
			return false
		}
		if s := n.inherited[0]; n.byName[s.txn.ID.Coord] == s {
			n.freeAndLog(s)
		}
		n.inherited[0], n.inherited = nil, n.inherited[1:]
	}
	return true
}

// add makes a transaction, in place of any that has ended under its name.
func (n *Names) add(id bus.TxnID, age int64, state txn.State) *session {
	s := &session{names: n}
	s.txn = n.txns.NewDriven(s, id, age, state)
	s.txn.ReusableID = true
	n.byName[id.Coord] = s
	return s
}

// begin opens a transaction. It is younger than any other.
func (n *Names) begin(name string) *session {
	s := n.add(bus.TxnID{Coord: name}, math.MaxInt64, txn.Active)
	s.running, s.txn.ArrivedAt, s.txn.LogIndex = true, n.proc.Now.Mono, n.log.Index()
	n.taken++
	n.running++
	n.log.Write(openingOf(s.txn))
	return s
}

func openingOf(t *txn.Txn) *record.Record {
	return &record.Record{Kind: record.Opened, Txn: t.ID, LogIndex: t.LogIndex}
}

// free frees the name of a transaction that has been aborted.
func (n *Names) free(s *session) {
	n.taken--
	n.Drop(s.txn)
}

func (n *Names) freeAndLog(s *session) {
	n.free(s)
	n.log.Write(&record.Record{Kind: record.Forget, Txn: s.txn.ID, Numbers: []uint64{0}})
}

// remember keeps a commit, in place of the oldest if there are too many.
func (n *Names) remember(s *session) {
	n.taken--
	s.committedAt = n.proc.Now.Mono
	n.committed = append(n.committed, s)
	n.lastCommit[s.txn.ID.Coord] = s
	keep := n.proc.Thresholds.Of(keepCommitted)
	n.overflowed = n.overflowed || len(n.committed) >= keep // see formats.NoOverflowRecord
	if len(n.committed) <= keep {
		return
	}
	old := n.committed[0]
	for _, names := range []map[string]*session{n.byName, n.lastCommit} {
		if names[old.txn.ID.Coord] == old {
			delete(names, old.txn.ID.Coord)
		}
	}
	n.committed, n.forgottenAt = n.committed[1:], max(n.forgottenAt, old.committedAt)
}

// uncommitted returns the transactions that are open or aborted, by name.
func (n *Names) uncommitted() []*session {
	sessions := slices.DeleteFunc(slices.Collect(maps.Values(n.byName)), func(s *session) bool { return s.txn.HasCommitted() })
	slices.SortFunc(sessions, func(a, b *session) int { return a.txn.ID.Compare(b.txn.ID) })
	return sessions
}

// Describe counts the transactions in a report, and names the one that has been prepared for longest.
func (n *Names) Describe(r *nodereport.Report) {
	var oldest *session
	now, prepared := n.proc.Now.Mono, 0
	for _, s := range n.byName {
		if s.txn.HoldsLocks() {
			r.Open++
		}
		if !s.txn.Undecided() {
			continue
		}
		prepared++
		if now-s.votedAt >= abandonedTime {
			r.InDoubt++
		}
		if oldest == nil || cmp.Or(cmp.Compare(s.votedAt, oldest.votedAt), s.txn.ID.Compare(oldest.txn.ID)) < 0 {
			oldest = s
		}
	}
	if oldest == nil {
		return
	}
	text := fmt.Sprintf("plain-text transaction %s has been prepared for %v, and keeps its locks until COMMIT or ABORT is sent to %s",
		oldest.txn.ID, (now - oldest.votedAt).Round(time.Second), n.proc.Subjects.Ops(n.proc.Name))
	if prepared > 1 {
		text += fmt.Sprintf("; so do %d more", prepared-1)
	}
	r.Warnings = append(r.Warnings, text)
}
