// Package term is a branch's log as one owner sees it. A term is the time for which one process owns the branch, and its epoch
// numbers it. The package writes records, makes read barriers, and tells whether a fencing token is of this term.
//
// It imports process, record and wal, and knows no transaction.
package term

import (
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
)

// Log is the log of one term. Make one with NewLog.
type Log struct {
	// Writer is nil while the state is being replayed from the log.
	*wal.Writer

	proc    *process.Process
	encoder *pack.Writer
}

// NewLog returns a Log that has no Writer yet.
func NewLog(proc *process.Process) *Log { return &Log{proc: proc, encoder: pack.NewWriter()} }

// Replaying reports whether the state is being replayed, so that nothing is written.
func (l *Log) Replaying() bool { return l.Writer == nil }

// Write adds a record. It does nothing in memory, or during a replay.
func (l *Log) Write(rec *record.Record) {
	if !l.Replaying() && l.Durable() {
		l.Add(l.proc.Now, l.Encode(rec))
	}
}

// Encode returns a record's bytes, which are valid until the next call.
func (l *Log) Encode(rec *record.Record) []byte {
	l.encoder.Reset()
	rec.Write(l.encoder)
	return l.encoder.Data()
}

// ReadBarrier calls done once an append has shown that this process still owned the branch after now. An owner that has been
// replaced may not know it, so any answer that rests on memory alone must wait for one.
//
// While the log is stuck it does nothing: the question will be repeated, and must not pile up meanwhile.
func (l *Log) ReadBarrier(done func()) {
	if l.proc.LogTrouble() == "" {
		l.Sync(done)
	}
}

// OfThisLog reports whether a token is of this log. One without a log's identity, as in memory, is taken to be: see formats.NoIdentity.
func (l *Log) OfThisLog(token bus.FencingToken) bool {
	return token.Log == 0 || token.Log == l.Identity()
}

// OfThisTerm reports whether this owner has given out a token.
func (l *Log) OfThisTerm(token bus.FencingToken) bool {
	return token.Epoch == l.Epoch() && l.OfThisLog(token)
}

// OfEarlierTerm reports whether a former owner of this log has given out a token.
func (l *Log) OfEarlierTerm(token bus.FencingToken) bool {
	return l.proc.Durable && l.OfThisLog(token) && token.Epoch < l.Epoch()
}

// Lacks reports whether the log lacks the history that a token was given out in, so that a vote under it may have been lost.
//
// That holds only after a read barrier. A token from a later epoch then shows that the log has lost its end. Before one it may
// show that this owner has been replaced, and then the barrier's append fences it.
func (l *Log) Lacks(token bus.FencingToken) bool {
	restarted := !l.proc.Durable && token.Epoch != l.Epoch()
	return restarted || !l.OfThisLog(token) || token.Epoch > l.Epoch() || token.LogIndex > l.Index()
}
