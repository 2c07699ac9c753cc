package wal

import (
	"errors"
	"fmt"

	"github.com/txbus/txbus/internal/node"
)

// errFlooded is why appends fail while each finds a new stray in its place.
var errFlooded = errors.New("messages that are not txbus's keep arriving on its subject: stop their sender")

// appender gets one entry at a time into the log, exactly once, or finds that another owner has fenced this one.
//
// An append that has failed may have been stored all the same, so its place is read back. That may hold the entry after all, another
// owner's, a stray, or nothing.
type appender struct {
	device *Device
	stats  *Stats
	extent *extent // grows with each message that is stored

	writer, log, epoch uint64 // as in each entry

	stored   uint64 // the last entry known to be in the log
	checksum uint32 // of that entry
	end      uint64 // the same, or the last of the strays that are known to follow it

	entry   entry  // the one being appended, until it is known to be stored
	encoded []byte // the same; nil while there is none

	readingBack bool // an append has failed, and the next request reads its place
	unanswered  bool // that append got no answer
	losses      int  // how often such an append has then not been found
	suspect     bool // the stream may be another log's by now, and no request has asked yet
	checkingEnd bool // so the requests read the last stored entry, until one has an answer

	fenced    bool
	preempted bool // by an earlier epoch
}

// prepare makes the next entry, from as much of the rest of a batch as fits. First tells that this is all of the batch.
func (a *appender) prepare(now node.Now, clock int64, rest []byte, first bool) {
	if now.Mono > a.device.narrowUntil {
		a.device.narrow = 0
	}
	a.entry = entry{
		seq: a.end + 1, epoch: a.epoch, writer: a.writer, log: a.log, clock: clock, wall: now.Wall, previous: a.checksum,
		body: rest[:min(len(rest), a.device.bodyBytes())],
	}
	if first {
		a.entry.flags |= flagFirst
	}
	if len(a.entry.body) == len(rest) {
		a.entry.flags |= flagLast
	}
	a.encoded = a.entry.encode()
}

// request makes the next request for the entry that is prepared.
func (a *appender) request(now node.Now) {
	a.checkingEnd, a.suspect = a.checkingEnd || a.suspect, false
	switch {
	case a.checkingEnd:
		a.device.request(now, node.LogRequest{Op: node.LogRead, Seq: a.stored, Limit: 1, FromLeader: true, ForAppend: true})
	case a.readingBack:
		a.device.request(now, node.LogRequest{Op: node.LogRead, Seq: a.end + 1, Limit: a.readBackLimit(), FromLeader: true, ForAppend: true})
	default:
		a.device.request(now, node.LogRequest{Op: node.LogAppend, Seq: a.end + 1, After: a.stored, Data: a.encoded, Log: a.log})
	}
}

// readBackLimit returns how many messages to read back. Strays may come in numbers, and entries are large.
func (a *appender) readBackLimit() int {
	if a.end == a.stored {
		return 1
	}
	return a.device.Thresholds.Of(readLimit)
}

// done takes the result of the request, and reports whether the entry is now known to be stored. If so, call advance.
func (a *appender) done(now node.Now, r *node.LogResult) (stored bool) {
	switch {
	case a.checkingEnd:
		a.checkEnd(now, r)
	case a.readingBack:
		return a.readBack(now, r)
	case r.Err == nil && !r.Conflict:
		return true
	default:
		// Neither an error nor a conflict says that the entry is not there: an earlier try of it may have been stored.
		a.readingBack, a.unanswered = true, r.Unanswered
		if r.Err != nil {
			a.device.failed(now, r.Err)
		}
	}
	return false
}

// advance makes the entry, which is stored, the log's last, and returns it.
func (a *appender) advance(now node.Now) entry {
	e, size := a.entry, len(a.encoded)
	a.stats.Latency.Add(now.Mono - a.device.began)
	a.stats.Appends++
	a.stats.Bytes += uint64(size)
	a.device.succeeded()
	a.device.largest = max(a.device.largest, size)
	a.extent.grow(1, size)
	a.stored, a.end, a.checksum = e.seq, e.seq, e.checksum
	a.entry, a.encoded, a.losses = entry{}, nil, 0
	return e
}

// passStrays moves the end past the strays that a read starts with, and returns the rest.
func (a *appender) passStrays(read []node.LogEntry) []node.LogEntry {
	for ; len(read) > 0 && read[0].Seq == a.end+1; read = read[1:] {
		if _, err := entryAt(read[0].Seq, read[0].Data); !errors.Is(err, errStray) {
			break
		}
		if a.end == a.stored {
			a.suspectStream() // nothing in a stray tells whose entry it follows
		}
		a.end++
		a.stats.Strays++
		a.extent.grow(1, len(read[0].Data))
		a.encoded, a.losses = nil, 0 // no try of it can be stored any more, and the next names another place
		a.device.failure = errFlooded
	}
	return read
}

// readBack takes what the place of a failed append holds, and reports whether that is the entry.
func (a *appender) readBack(now node.Now, r *node.LogResult) (stored bool) {
	read := a.passStrays(r.Entries)
	seq := a.end + 1
	a.readingBack = false
	switch {
	case len(read) > 0 && read[0].Seq == seq:
		// Any try of ours will do, whatever its size: all start at the same byte of the batch.
		e, err := entryAt(seq, read[0].Data)
		if err != nil || e.writer != a.writer {
			a.fenced, a.preempted = true, err == nil && e.epoch < a.epoch
			return false
		}
		a.entry, a.encoded = e, read[0].Data
		return true
	case len(read) < len(r.Entries):
		a.readingBack = r.Last > a.end
	case r.Err != nil:
		a.device.failed(now, r.Err)
	case r.First > seq:
		a.fenced = true
	case r.Last < a.stored:
		a.suspectStream()
		a.device.failed(now, a.tooShort(r))
	case r.Last < a.end:
		a.suspectStream()
		a.device.failed(now, fmt.Errorf("the stream ends at message %d, yet it has had message %d", r.Last, a.end))
	default:
		a.device.failed(now, nil)
		if a.unanswered {
			a.losses++
		}
		if a.device.lost(now, len(a.encoded), a.losses) || len(a.entry.body) > a.device.bodyBytes() {
			a.encoded = nil
			a.losses = min(a.losses, 1) // one more loss will be enough
		}
	}
	return false
}

// suspectStream keeps the next append back until the stream is seen to have this log's last entry.
func (a *appender) suspectStream() { a.suspect = a.stored > 0 }

// checkEnd lets appends go on only behind this log's own last entry. An append is conditional on the length alone, and
// a stream that has been made anew would take it once another owner's log had grown as long.
func (a *appender) checkEnd(now node.Now, r *node.LogResult) {
	switch {
	case len(r.Entries) > 0 && r.Entries[0].Seq == a.stored:
		e, err := decodeEntry(r.Entries[0].Data)
		a.fenced = err != nil || e.checksum != a.checksum
		a.checkingEnd = false
	case r.Err != nil:
		a.device.failed(now, r.Err)
	case r.First > a.stored:
		a.checkingEnd = false // only a later checkpoint trims it, and the next append finds out whose
	default:
		a.device.failed(now, a.tooShort(r))
	}
}

func (a *appender) tooShort(r *node.LogResult) error {
	return fmt.Errorf("the stream ends at entry %d, yet it has acknowledged entry %d", r.Last, a.stored)
}
