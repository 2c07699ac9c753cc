package node

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/internal/nodereport"
)

// LogOp is what a branch asks of the JetStream stream that holds its log. The register is the stream that has a record for each
// durable branch, with its log's identity. A stray is a message that something other than txbus has published there.
type LogOp uint8

// The requests to a log.
const (
	// LogAppend stores Data as entry Seq, on condition that the stream's last message is Seq-1. That condition fences out a former
	// owner.
	LogAppend LogOp = iota + 1
	// LogRead returns entries from Seq, or from the first if that is later: at most Limit, and possibly fewer. A read may be
	// stale.
	LogRead
	// LogTrim removes the entries before Seq.
	LogTrim
	// LogOpen comes before a replay. It creates the log and enters it in the register if need be, and describes it.
	LogOpen
	// LogDescribe describes the log, and leaves it as it is.
	LogDescribe
)

// LogRequest is one request to a log.
type LogRequest struct {
	ID    uint64 // echoed by the result
	Op    LogOp
	Seq   uint64
	Limit int
	Data  []byte // not changed afterwards
	// Log is the identity of the log that an append is for, which the register is to record. After is the log's previous entry,
	// which is not Seq-1 if strays have come between.
	Log, After uint64
	// FromLeader asks that a read be answered by the stream's leader. Any other may be answered by a mirror, whose
	// history need not be the stream's.
	FromLeader bool
	// ForAppend tells that a read is the owner's, on behalf of an append. An owner retries after errors that would stop a process
	// that is still loading.
	ForAppend bool
	// Existing forbids a LogOpen to create a new log.
	Existing bool
}

// LogEntry is one stored message: an append, or a stray.
type LogEntry struct {
	Seq  uint64
	Data []byte
}

// LogResult answers a LogRequest.
type LogResult struct {
	ID uint64
	// Err is a failure that may be temporary. An append that fails may be stored all the same, then or later.
	Err error
	// Unanswered tells that Err is a timeout, and not a refusal.
	Unanswered bool
	// Conflict tells that an append's condition did not hold.
	Conflict bool
	// Fatal tells that Err is permanent: the log is missing or unusable.
	Fatal bool

	// Entries answers a read.
	Entries []LogEntry
	// FromLeader tells that they are from the stream's leader.
	FromLeader bool
	// First and Last are the stream's bounds, as of the request or earlier; an append and a trim do not give them. A stream that has
	// never had an entry has Last zero. Idle is how long ago Last was stored, by JetStream's clock.
	First, Last uint64
	Idle        time.Duration
	// Info answers the requests that describe the log.
	Info *LogInfo
}

// LogInfo is what JetStream and the register say of a log.
type LogInfo struct {
	// Log is the identity in the register, or zero if that has none.
	Log uint64
	// Unconfirmed tells that no entry is known to carry that identity yet, so the stream may hold the remains of another log.
	Unconfirmed bool
	// Reached is an entry that the register knows to have been stored. Salvage is the advice to an operator if it is missing.
	Reached uint64
	Salvage string
	// StrayInRegister tells that a stray has replaced the branch's record in the register, so that Log is zero.
	StrayInRegister bool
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

	// The rest is for the node's report.
	Report             nodereport.LogReport
	Problems, Warnings []string
}

// LogName returns a log's identity as people see it.
func LogName(log uint64) string { return fmt.Sprintf("%016x", log) }
