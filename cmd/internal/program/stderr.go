package program

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

// logBacklog is how much of a server's log may await its reader.
const logBacklog = 1 << 20

// spooledStderr is nil but in a server.
var spooledStderr *Spool

// Stderr returns where a program writes for people.
func Stderr() io.Writer {
	if spooledStderr != nil {
		return spooledStderr
	}
	return os.Stderr
}

// OutlastReaders makes a server go on when the reader of its stdout or stderr has gone, and when that of its stderr stops
// reading. Call it before anything else. Other programs should end with their reader, as in `txbus export | head`.
func OutlastReaders() {
	signal.Ignore(syscall.SIGPIPE)
	spooledStderr = &Spool{To: os.Stderr, Backlog: logBacklog, Dropped: func(lines int) {
		fmt.Fprintf(os.Stderr, "%d lines of this log were dropped, since nothing was reading it\n", lines)
	}}
}

func flushStderr() {
	if spooledStderr != nil {
		spooledStderr.Flush()
	}
}
