package node

import "time"

// LogOp is what a branch asks of the stream that holds its log.
type LogOp uint8

// The requests to a log.
const (
	// LogAppend stores Data as entry Seq, on condition that the stream's last message is Seq-1.
	LogAppend LogOp = iota + 1
	// LogRead returns entries from Seq, or from the first if that is later: at most Limit, and fewer if it likes. A read may be stale.
	LogRead
	// LogTrim removes the entries before Seq.
	LogTrim
	// LogOpen comes before a replay. It makes the log and enters it in the register if need be, and describes it.
	LogOpen
	// LogLook describes the log, and leaves it as it is.
	LogLook
)

// LogRequest is one request to a log.
type LogRequest struct {
	ID    uint64 // echoed by the result
	Op    LogOp
	Seq   uint64
	Limit int
	Data  []byte // not changed afterwards
	// Log is the identity of the log that an append is for, which the register is to show. After is the entry before it,
	// which is not Seq-1 if strays have come between.
	Log, After uint64
	// Sure asks that a read be answered by the stream's leader. Any other may be answered by a mirror, whose
	// history need not be the stream's.
	Sure bool
	// Owning tells that a read is for an append. An owner waits out what would stop a process that is loading.
	Owning bool
	// Existing forbids an open to make a new log.
	Existing bool
}

// LogEntry is one stored message: an append, or a stranger's.
type LogEntry struct {
	Seq  uint64
	Data []byte
}

// LogResult answers a LogRequest.
type LogResult struct {
	ID uint64
	// Err is a failure that may pass. An append that fails may be stored all the same, then or later.
	Err error
	// Unanswered tells that Err is silence, and no refusal.
	Unanswered bool
	// Conflict tells that an append's condition did not hold.
	Conflict bool
	// Fatal tells that Err will not pass: the log is missing or unusable.
	Fatal bool

	// Entries answers a read, and Sure tells that they are from the stream's leader.
	Entries []LogEntry
	Sure    bool
	// First and Last are the stream's bounds, at the time of a read, open or look, or before. A stream that has never
	// had an entry has Last zero. Idle is how long ago Last was stored, by JetStream's clock.
	First, Last uint64
	Idle        time.Duration
	// Info answers an open or a look.
	Info *LogInfo
}

// LogInfo is what JetStream and the register say of a log.
type LogInfo struct {
	// Log is the identity in the register, or zero if that has none. Unclaimed tells that no entry is known to have it
	// yet, so that the stream may hold what is left of another log.
	Log       uint64
	Unclaimed bool
	// Reached is an entry that the register knows to have been stored. Salvage tells people what to do if it is not there.
	Reached uint64
	Salvage string
	// StrayNote tells that a stranger's message has taken the place of the register's note, so that Log is zero.
	StrayNote bool
	// Holes tells that entries are missing between the first and the last.
	Holes bool
	// Capacity is the size that the log can count on, MaxEntries the most entries that it may have, and MaxEntryBytes
	// the most that one may hold. Zero is no limit. Limit names what sets Capacity.
	Capacity      int64
	MaxEntries    uint64
	MaxEntryBytes int
	Limit         string
	// Hazard is why what is appended now could be lost, or "".
	Hazard string
	Roster Roster

	// The rest is for people.
	Report             LogReport
	Problems, Warnings []string
}
