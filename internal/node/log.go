package node

// LogOp is what a branch asks of the stream that holds its log.
type LogOp uint8

// The requests to a log.
const (
	// LogAppend stores Data as entry Seq, on condition that the last entry is Seq-1.
	LogAppend LogOp = iota + 1
	// LogRead returns entries from Seq, or from the first if that is later: at most Limit, and fewer if it likes. A read may be stale.
	LogRead
	// LogTrim removes the entries before Seq.
	LogTrim
)

// LogRequest is one request to a log.
type LogRequest struct {
	ID    uint64 // echoed by the result
	Op    LogOp
	Seq   uint64
	Limit int
	Data  []byte // not changed afterwards
}

// LogEntry is one stored append.
type LogEntry struct {
	Seq  uint64
	Data []byte
}

// LogResult answers a LogRequest.
type LogResult struct {
	ID uint64
	// Err is a failure that may pass. An append that fails may be stored all the same, then or later.
	Err error
	// Conflict tells that an append's condition did not hold.
	Conflict bool
	// Fatal tells that Err will not pass: the log is missing or unusable.
	Fatal bool
	// The rest answers a read. First and Last are the stream's bounds, at the time of the read or before.
	// A stream that has never had an entry has Last zero.
	Entries     []LogEntry
	First, Last uint64
}
