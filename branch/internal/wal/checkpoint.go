package wal

import (
	"encoding/binary"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// sliceBytes is about how much of a checkpoint rides on one append.
var sliceBytes = threshold.New("journal.sliceBytes", 48<<10, 1, 200)

// Checkpoints tells a Writer when and how to write the state into the log. A checkpoint lives in the same
// stream as the records, a slice in each append, so the same fence covers it, commits go on
// meanwhile, and one that a crash cuts short is trimmed away by the next.
type Checkpoints struct {
	// After is the least that the log grows between checkpoints, in bytes. It also grows by at least the
	// size of the last checkpoint, so the cost of checkpoints stays in proportion to that of commits. A log that
	// is short of room has them sooner.
	After int
	// Freeze captures the state that the records so far add up to. The function that it returns gives
	// that state as records, one for each call, and then nil.
	Freeze func() (next func() []byte)
	// Awaited reports whether a standby has yet to read an entry before this one, and would have to start again if that were
	// trimmed. It may be nil.
	Awaited func(entry uint64) bool
}

type checkpoint struct {
	next  func() []byte
	start uint64 // the entry that its batch starts in
	parts uint64
	size  int

	sizeBefore   int64 // of the log, before that entry
	queuedBefore int   // the bytes of that batch before its beginning
	others       int   // the bytes of the ordinary records since
}

func (w *Writer) checkpointDue(now node.Now) bool {
	tidy := w.shrunk && w.NearlyFull() && w.mayTidy(now)
	// A claimant's first append must be small and prompt.
	return w.Appends > 0 && (w.wanted || tidy || w.sinceCheckpoint >= max(w.checkpoints.After, w.lastCheckpoint) || w.cramped())
}

// continueCheckpoint adds to the batch that is about to go out.
func (w *Writer) continueCheckpoint(now node.Now) {
	if w.closing && w.roomy() {
		return
	}
	s, records := w.checkpoint, len(w.gathering.data)
	if s == nil {
		if !w.checkpointDue(now) {
			return
		}
		s = &checkpoint{next: w.checkpoints.Freeze(), start: w.end + 1, sizeBefore: w.size, queuedBefore: records}
		w.checkpoint, w.wanted, w.shrunk = s, false, false
		w.checkpointAt = now.Mono
		w.gathering.data = appendItem(w.gathering.data, itemCheckpointBegin, nil)
	}
	w.due = 0
	// A small After makes for small slices, but they grow, so that a large state does not take an append for each key.
	usual := w.device.Thresholds.Of(sliceBytes)
	slice := min(usual, max(w.checkpoints.After/4, s.size/4))
	if w.cramped() {
		slice = max(usual, 4*records) // it must outrun the commits
	}
	for part, before := s.next(), s.size; part != nil; part = s.next() {
		w.gathering.data = appendItem(w.gathering.data, itemCheckpointPart, part)
		s.parts++
		if s.size += len(part); s.size-before >= slice {
			return
		}
	}
	w.gathering.data = appendItem(w.gathering.data, itemCheckpointEnd, binary.AppendUvarint(nil, s.parts))
	w.gathering.ending = func() {
		w.checkpoint = nil
		w.settle(s, w.stored)
		w.Checkpoints++
		w.trimOrSpare(s.sizeBefore)
	}
}

// trimOrSpare follows a checkpoint, which has made so many bytes needless. They stay while a standby needs them, but
// only if the log has room, and at most until the next checkpoint.
func (w *Writer) trimOrSpare(needless int64) {
	overdue := w.untrimmed != 0
	w.untrimmed = needless
	if overdue || !w.spares() {
		w.trim()
	}
}

func (w *Writer) spares() bool {
	return w.untrimmed != 0 && !w.closing && w.roomy() && w.checkpoints.Awaited != nil && w.checkpoints.Awaited(w.base)
}

// trim is not conditional, but it is safe from anyone at any time: the checkpoint is complete for good.
func (w *Writer) trim() {
	w.untrimmed = 0
	w.device.tell(node.LogRequest{Op: node.LogTrim, Seq: w.base})
}
