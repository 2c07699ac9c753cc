// Package record defines what a branch writes in its log, and the msgpack form of it. Package wal frames these records, and
// package formats has the older forms. It imports bus, executor, formats, once, pack, safe, store and valuecodec.
//
// Stored records must open in every later version. Their layout is therefore kept apart from the
// wire format's, even where the two hold the same things.
package record

import (
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
)

// Kind tells what a record is. The numbers are part of the log format.
type Kind uint8

// The kinds of record.
const (
	Vote       Kind = iota + 1 // Txn has voted YES; with itself as the only participant, it has committed
	Commit                     // Txn, which has voted, has committed
	Abort                      // Txn, which has voted, has aborted
	Forget                     // the commits Numbers of coordinator Txn.Coord are forgotten, as far as LogIndex; or a plain-text name is free
	Remembered                 // in a checkpoint: Txn has committed, and is not yet forgotten
	Keys                       // in a checkpoint: committed Changes
	GiveUp                     // Txn, which has voted, has a participant whose vote is lost
	Expired                    // text values and holds have expired, which made these Changes
	Outbox                     // Data is about the events: see package outbox
	Feed                       // Data is about the changes: see package feed
	Opened                     // the plain-text transaction Txn has begun, at LogIndex. Until its Vote, a replay takes it for aborted
	Overflowed                 // in a checkpoint: names of committed plain-text transactions may have been forgotten
)

// Record is one record. Fields that its Kind does not use are zero.
type Record struct {
	Kind     Kind
	Txn      bus.TxnID
	Ref      bus.Ref
	Age      int64
	LogIndex uint64
	Clock    int64              // the branch's, at a Commit that has set an expiry
	Tokens   []bus.FencingToken // every participant; none for a plain-text transaction
	Values   []bus.Value        // what a whole transaction read here, for a client that missed the answer
	Changes  []executor.Change
	Numbers  []uint64
	Extra    *Extra // of a Vote, or nil
	Data     string
}

// Extra is what a vote has for the events and the changes.
type Extra struct {
	// Late tells that a sole participant's vote takes effect only with a Commit record, or when the next owner opens the branch.
	Late bool
	Metadata
	Renumber uint64 // the least number for its changes, or zero
	Restore  Restoring

	// Events are numbered from FirstEvent on. Salt makes their IDs new, for a plain-text transaction.
	Events           []Event
	FirstEvent, Salt uint64
}

// Metadata is what a transaction's changes have in common.
type Metadata struct {
	Memo   string
	Others []string // as in bus.Metadata
	Apart  bool     // its accounts have nothing to do with each other, so that no change names any others
}

// Restoring tells that a transaction is part of a restore. The numbers are stored.
type Restoring uint8

// The zero Restoring is any other transaction.
const (
	Recorded   Restoring = iota + 1 // its writes make changes, as usual
	Unrecorded                      // they make none
)

// Event is the Name and the Text of a bus.Publish or a bus.KeepEvent.
type Event struct{ Subject, Text string }
