// Package recovery turns a branch's state into the records of a checkpoint, and replays records into a state. A replay goes through
// the same steps as the owner did, with a log that takes no writes.
//
// It imports the packages whose state is in the log, and none that handles a message.
package recovery

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/expiry"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
)

// State is the parts of a branch that its log adds up to. The caller sets the exported fields.
type State struct {
	Proc    *process.Process
	Txns    *txn.Table
	Exec    *executor.Executor[*txn.Txn]
	Streams *postcommit.Streams
	Voter   *vote.Voter
	Expirer *expiry.Expirer
	Named   Named

	reader pack.Reader
	clock  int64 // of the entry that is being replayed, or zero: see formats.NoClock
}

// Registry keeps the records of some of the transactions.
type Registry interface {
	// Find returns one, or nil.
	Find(id bus.TxnID) *txn.Txn
	// Recover makes one as the log has it, in place of any that has ended under its ID.
	Recover(id bus.TxnID, age int64, state txn.State) *txn.Txn
	// Drop removes one that has ended.
	Drop(t *txn.Txn)
}

// Named keeps the transactions that have a name in place of a coordinator's number, and has kinds of record of its own.
type Named interface {
	Registry
	// Replay takes an Opened or an Overflowed.
	Replay(rec *record.Record)
	// Checkpoint adds those records, and its transactions.
	Checkpoint(c *Capture)
}

// numbered is the Registry of the coordinators' transactions.
type numbered struct{ *txn.Table }

func (n numbered) Recover(id bus.TxnID, age int64, state txn.State) *txn.Txn {
	return n.Add(n.Coordinators.Ensure(id.Coord), id.N, age, state)
}

func (n numbered) Drop(t *txn.Txn) {
	n.Remove(t)
	if t.Coordinator.Txns.Len() == 0 {
		n.Coordinators.Drop(t.Coordinator)
	}
}

func (s *State) registry(id bus.TxnID) Registry {
	if id.N == 0 {
		return s.Named
	}
	return numbered{s.Txns}
}

// Advance is part of wal.State.
func (s *State) Advance(clock int64) {
	s.clock = clock
	s.Exec.Advance(clock)
	s.Exec.ExpireIdempotencyKeys(math.MaxInt)
}

// Apply is part of wal.State.
func (s *State) Apply(data []byte) error {
	rec, err := record.Read(&s.reader, data)
	if err != nil {
		return err
	}
	switch rec.Kind {
	case record.Outbox:
		return s.replayData(rec.Data, s.Streams.Events.Outbox.Apply)
	case record.Feed:
		return s.replayData(rec.Data, s.Streams.Changes.Replay)
	case record.Expired:
		s.Expirer.Replay(&rec)
	case record.Keys:
		return s.replayKeys(&rec)
	case record.Forget:
		s.Txns.ForgottenUpTo = max(s.Txns.ForgottenUpTo, rec.LogIndex)
		for _, n := range rec.Numbers {
			s.forget(bus.TxnID{Coord: rec.Txn.Coord, N: n})
		}
	case record.Overflowed:
		s.Named.Replay(&rec)
	case record.Opened, record.Vote, record.Remembered:
		return s.replayTxn(&rec)
	case record.Commit, record.Abort, record.GiveUp:
		return s.replayOutcome(&rec)
	}
	return nil
}

func (s *State) replayData(data string, replay func(*pack.Reader)) error {
	s.reader.Reset([]byte(data))
	replay(&s.reader)
	return s.reader.End()
}

func (s *State) replayKeys(rec *record.Record) error {
	if len(s.Txns.Undecided()) > 0 {
		return errors.New("a checkpoint's keys follow a vote")
	}
	for i := range rec.Changes {
		if err := s.Exec.Apply(&rec.Changes[i]); err != nil {
			return err
		}
	}
	return nil
}

func (s *State) forget(id bus.TxnID) {
	registry := s.registry(id)
	if t := registry.Find(id); t != nil && !t.HoldsLocks() {
		registry.Drop(t)
	}
}

// replayTxn brings back a transaction that has begun, or has voted, or has committed.
func (s *State) replayTxn(rec *record.Record) error {
	registry := s.registry(rec.Txn)
	if old := registry.Find(rec.Txn); rec.Txn.Coord == "" || old != nil && old.HoldsLocks() {
		return fmt.Errorf("%q votes twice, or has no name", rec.Txn)
	}
	if rec.Kind == record.Opened {
		s.Named.Replay(rec)
		return nil
	}
	state := txn.Prepared
	if rec.Kind == record.Remembered {
		state = txn.Committed
	}
	t := registry.Recover(rec.Txn, rec.Age, state)
	t.Ref, t.Tokens, t.LogIndex, t.Reads.Values = rec.Ref, rec.Tokens, rec.LogIndex, rec.Values
	if state == txn.Committed {
		t.Driver.Ended(t)
		return nil
	}
	t.Extra = rec.Extra
	s.Voter.AddVote(t)
	for i := range rec.Changes {
		if err := s.Exec.Restore(&t.WriteSet, &rec.Changes[i]); err != nil {
			return fmt.Errorf("%s %w", t.ID, err)
		}
	}
	if !t.NeedsCommitRecord() {
		s.Voter.Apply(t, executor.Untimed) // it committed when its entry was stored, and only the next entry tells when that was
	}
	return nil
}

func (s *State) replayOutcome(rec *record.Record) error {
	t := s.registry(rec.Txn).Find(rec.Txn)
	if t == nil || !t.DurablyUndecided() {
		return fmt.Errorf("%s ends without a vote", rec.Txn)
	}
	switch rec.Kind {
	case record.Commit:
		s.Voter.Apply(t, cmp.Or(rec.Clock, s.clock, executor.Untimed)) // its entry was made after it
	case record.GiveUp:
		s.Voter.GiveUp(t)
	default:
		s.Voter.Abort(t, txn.Aborted)
		s.forget(t.ID)
	}
	return nil
}
