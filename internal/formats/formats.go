// Package formats names each version of what txbus stores, and holds the migrations from the old ones. Stored data is never
// rewritten. A reader lifts it to today's form as it reads, so that the executor and the protocol see only that.
//
// Two things have a version: a branch's log, and a backup. All else that is stored goes by the log's: the branch's entry in the
// register, the messages of its streams of events and changes, and the values and idempotency records that a backup shares with it.
//
// To change what a log stores, add a row to Logs, and give the row before it the migration. Once the new version is released, add a
// log that it has written to test/promises/testdata.
//
// It imports bus and once.
package formats

// The versions that this program writes. It reads those and all earlier ones.
const (
	CurrentLog = 3
	// CurrentBackup has been the only one, since release e33a222. A new kind of record needs no new version: older programs refuse it.
	CurrentBackup = 1
)

// Log is one version of the log's format.
type Log struct {
	Version uint8
	Release string // the first that wrote it; empty until there is one
	Added   string // to the version before

	// Chained tells that an entry's header has the log's identity, two clocks, and the checksum of the entry before. The reader
	// leaves those zero where it has not.
	Chained bool
	// TokenFields is how many fields a stored fencing token has. The reader leaves those zero that it lacks.
	TokenFields int
	// liftChange is the migration of a change to the next version, or nil. See LiftChange.
	liftChange func(Change) (_ Change, keep bool, err error)
	// Exceptions are what is left for other packages to handle.
	Exceptions []Exception
}

// Logs has every version of the log's format, oldest first.
var Logs = [CurrentLog]Log{
	{
		Version: 1, Release: "8532d3a",
		Added:       "accounts, text values, votes and checkpoints",
		TokenFields: 3,
		liftChange:  liftChange1,
		Exceptions:  []Exception{NoChain, NoIdentity, NoClock, ReadForUpdate},
	},
	{
		Version: 2, Release: "e33a222",
		Added:   "the log's identity, clock and chain; floors, holds, expiry, range locks and idempotency records; events and changes",
		Chained: true, TokenFields: 4,
		Exceptions: []Exception{UnsignedChanges, RenumberedChanges, ShortFeedRecords, NoOverflowRecord},
	},
	{
		Version: 3,
		Added:   "signatures on changes; the records Opened and Overflowed; a vote's part in a restore; entries that follow a stray",
		Chained: true, TokenFields: 4,
	},
}

// Exception is a trait of an old version that no migration here can lift, mostly because today's form has nothing that
// behaves the same. Its value is the packages that handle it, and the code there refers to it by name.
type Exception string

// The exceptions of version 1.
const (
	// NoChain is that an entry has no checksum of the one before. So a replay takes such entries only from the stream's leader, and
	// cannot tell a stray among them from a damaged entry.
	NoChain Exception = "wal"
	// NoIdentity is that the log has no identity until its first new owner gives it one. So zero, in a fencing token or in the
	// register, matches by the branch's name, and a bare number in the register counts only for a log that ends in this version.
	NoIdentity Exception = "wal, stream, register, node, term"
	// NoClock is that entries have no time, and a vote has the Unix time at which its idempotency key expires, in place of a time
	// to live. One that commits before the log's first clock keeps that time. One that commits later also gets the branch's lifetime.
	NoClock Exception = "wal, recovery, executor"
	// ReadForUpdate is that a read for update could lock a key exclusively in another vote's scan. So any exclusive lock of a vote on
	// a key that it has not written is restored as a shared one. That is harmless in all versions, and their records look alike.
	ReadForUpdate Exception = "executor"
)

// The exceptions of version 2.
const (
	// UnsignedChanges is that messages in the stream of changes have no signature. They stay there, and are read until they age out.
	UnsignedChanges Exception = "feed"
	// RenumberedChanges is that a record could give the changes that were not stored yet new numbers. What that does depends on the
	// state that it is replayed into.
	RenumberedChanges Exception = "feed"
	// ShortFeedRecords is that the feed's state lacks the fields for signatures, and an expiry its metadata. Those records are
	// opaque outside the feed, so its own reader fills them in.
	ShortFeedRecords Exception = "feed"
	// NoOverflowRecord is that a checkpoint does not say whether names of plain-text transactions have been forgotten. A full list
	// of names is taken to say so, which shows only once all its records are replayed.
	NoOverflowRecord Exception = "plaintext"
)

// LogVersion returns a version of the log's format, or nil if this program does not know it.
func LogVersion(version uint8) *Log {
	if version == 0 || version > CurrentLog {
		return nil
	}
	return &Logs[version-1]
}

// IsOldToken reports whether a stored fencing token with so many fields is of a version that had fewer than today's.
func IsOldToken(fields int) bool {
	for i := range Logs {
		if Logs[i].TokenFields == fields {
			return fields < Logs[CurrentLog-1].TokenFields
		}
	}
	return false
}
