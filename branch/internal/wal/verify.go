package wal

import (
	"errors"
	"fmt"

	"github.com/txbus/txbus/internal/node"
)

// An append that has failed is read back. Its place may hold the entry after all, another owner's, a stray, or nothing.

// errFlooded is why appends fail while each finds a new stray in its place.
var errFlooded = errors.New("messages that are not txbus's keep arriving on its subject: stop their sender")

// lookAhead returns how many messages to read back. Strays may come in numbers, and entries are large.
func (w *Writer) lookAhead() int {
	if w.end == w.stored {
		return 1
	}
	return w.device.Thresholds.Of(readLimit)
}

// passStrays moves the end past the strays that a read starts with, and returns the rest.
func (w *Writer) passStrays(read []node.LogEntry) []node.LogEntry {
	for ; len(read) > 0 && read[0].Seq == w.end+1; read = read[1:] {
		if _, err := entryAt(read[0].Seq, read[0].Data); !errors.Is(err, errStray) {
			break
		}
		if w.end == w.stored {
			w.Doubt() // nothing in a stray tells whose entry it follows
		}
		w.end++
		w.Strays++
		w.grow(1, len(read[0].Data))
		w.encoded, w.losses = nil, 0 // no try of it can be stored any more, and the next names another place
		w.device.failure = errFlooded
	}
	return read
}

func (w *Writer) verify(now node.Now, r *node.LogResult) {
	read := w.passStrays(r.Entries)
	seq := w.end + 1
	w.verifying = false
	switch {
	case len(read) > 0 && read[0].Seq == seq:
		// Any try of ours will do, however it was cut: all start at the same byte of the batch.
		e, err := entryAt(seq, read[0].Data)
		if err != nil || e.writer != w.id {
			w.fenced, w.outrun = true, err == nil && e.epoch < w.epoch
			return
		}
		w.entry, w.encoded = e, read[0].Data
		w.entryStored(now)
	case len(read) < len(r.Entries):
		w.verifying = r.Last > w.end
	case r.Err != nil:
		w.device.failed(now, r.Err)
	case r.First > seq:
		w.fenced = true
	case r.Last < w.stored:
		w.Doubt()
		w.device.failed(now, w.tooShort(r))
	case r.Last < w.end:
		w.Doubt()
		w.device.failed(now, fmt.Errorf("the stream ends at message %d, yet it has had message %d", r.Last, w.end))
	default:
		w.device.failed(now, nil)
		if w.vanished {
			w.losses++
		}
		if w.device.lost(now, len(w.encoded), w.losses) || len(w.entry.body) > w.device.bodyBytes() {
			w.encoded = nil
			w.losses = min(w.losses, 1) // one more loss will be enough
		}
	}
}

// Doubt keeps the next append back until the stream is seen to have this log's last entry.
func (w *Writer) Doubt() { w.doubted = w.stored > 0 }

// verifyEnd lets appends go on only behind this log's own last entry. An append is conditional on the length alone, and
// a stream that has been made anew would take it once another owner's log had grown as long.
func (w *Writer) verifyEnd(now node.Now, r *node.LogResult) {
	switch {
	case len(r.Entries) > 0 && r.Entries[0].Seq == w.stored:
		e, err := decodeEntry(r.Entries[0].Data)
		w.fenced = err != nil || e.checksum != w.checksum
		w.checking = false
	case r.Err != nil:
		w.device.failed(now, r.Err)
	case r.First > w.stored:
		w.checking = false // only a later checkpoint trims it, and the next append finds out whose
	default:
		w.device.failed(now, w.tooShort(r))
	}
}

func (w *Writer) tooShort(r *node.LogResult) error {
	return fmt.Errorf("the stream ends at entry %d, yet it has acknowledged entry %d", r.Last, w.stored)
}
