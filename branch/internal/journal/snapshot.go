package journal

import (
	"encoding/binary"

	"github.com/txbus/txbus/internal/node"
)

// sliceBytes is about how much of a snapshot rides on one append.
const sliceBytes = 48 << 10

// Snapshots tells a Writer when and how to write the state into the log. A snapshot lives in the same
// stream as the records, a slice in each append, so the same fence covers it, commits go on
// meanwhile, and one that a crash cuts short is trimmed away by the next.
type Snapshots struct {
	// After is the least that the log grows between snapshots, in bytes. It also grows by at least the
	// size of the last snapshot, so the cost of snapshots stays in proportion to that of commits.
	After int
	// Freeze captures the state that the records so far add up to. The function that it returns gives
	// that state as records, one for each call, and then nil.
	Freeze func() (next func() []byte)
}

type snapshot struct {
	next  func() []byte
	start uint64 // the entry that its batch starts in
	parts uint64
	size  int
}

// continueSnapshot adds to the batch that is about to go out.
func (w *Writer) continueSnapshot() {
	s := w.snapshot
	if s == nil {
		// A claimant's first append must be small and prompt.
		if w.Appends == 0 || w.sinceSnapshot < max(w.snapshots.After, w.lastSnapshot) {
			return
		}
		s = &snapshot{next: w.snapshots.Freeze(), start: w.stored + 1}
		w.snapshot, w.sinceSnapshot = s, 0
		w.gathering.data = appendItem(w.gathering.data, itemSnapshotBegin, nil)
	}
	w.due = 0
	for part, before := s.next(), s.size; part != nil; part = s.next() {
		w.gathering.data = appendItem(w.gathering.data, itemSnapshotPart, part)
		s.parts++
		if s.size += len(part); s.size-before >= min(sliceBytes, w.snapshots.After/4) {
			return
		}
	}
	w.gathering.data = appendItem(w.gathering.data, itemSnapshotEnd, binary.AppendUvarint(nil, s.parts))
	w.Sync(func() {
		w.snapshot, w.lastSnapshot, w.sinceSnapshot = nil, s.size, max(w.sinceSnapshot-s.size, 0)
		w.Snapshots++
		// A trim is not conditional, but it is safe from anyone at any time: the snapshot is complete
		// for good. If this one is lost, the next covers it.
		w.device.tell(node.LogRequest{Op: node.LogTrim, Seq: s.start})
	})
}
