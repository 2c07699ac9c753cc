package wal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/txbus/txbus/bus/threshold"
)

// State is what a log is replayed into.
type State interface {
	// Reset returns to the empty state.
	Reset()
	// Apply takes the next record. It must not keep the bytes.
	Apply(record []byte) error
	// Advance gives a reading of the branch's clock from after all the records so far were stored, and after those up to
	// the next reading were added. It is not called for entries that have none: see formats.NoClock.
	Advance(clock int64)
}

// replay turns entries into a state. A log that starts at entry 1 is replayed from nothing. One that
// has been trimmed is replayed from its first complete checkpoint: it may start with the rest of an
// interrupted trim, and with checkpoints that a crash cut short.
type replay struct {
	thresholds threshold.Set

	state State
	first uint64 // the sequence that it began with
	next  uint64 // the sequence expected next; zero before the first
	last  entry  // the latest entry, without its body; zero before the first
	gap   gap    // since that
	// strays counts the messages before it that are no entries.
	strays uint64

	batch      []byte
	inBatch    bool
	batchStart checkpoint // where the batch starts, for a checkpoint that begins in it

	based    bool   // state has its base, which is entry 1 or a complete checkpoint, so later checkpoints are of no use
	inBase   bool   // between the start and the end of a checkpoint that may become the base
	deferred []step // what has come between its parts, and applies after it; and then what has to queue behind that

	checkpoint *checkpoint // the latest, until it ends
	extent
}

// step is an ordinary record, or without one a reading of the clock.
type step struct {
	record []byte
	clock  int64
}

// deferredBytes is about how much of what was deferred is applied at a time. There can be as much as the checkpoint has, and
// its process has heartbeats to send.
var deferredBytes = threshold.New("wal.deferredBytes", 1<<20, 1, 200)

// stepBytes is what a step counts for, besides its record.
const stepBytes = 32

func (r *replay) defers() bool { return r.inBase || len(r.deferred) > 0 }

// behind reports whether catchUp has work.
func (r *replay) behind() bool { return r.based && len(r.deferred) > 0 }

func (r *replay) catchUp() error {
	for size := 0; len(r.deferred) > 0 && size < r.thresholds.Of(deferredBytes); r.deferred = r.deferred[1:] {
		s := r.deferred[0]
		size += stepBytes + len(s.record)
		if s.record == nil {
			r.state.Advance(s.clock)
		} else if err := r.state.Apply(s.record); err != nil {
			return err
		}
	}
	if len(r.deferred) == 0 {
		r.deferred = nil
	}
	return nil
}

// take replays the stream's next message. E and err are what entryAt has made of it.
func (r *replay) take(seq uint64, data []byte, e entry, err error) error {
	if r.next == 0 {
		r.first, r.based = seq, seq == 1
	}
	r.next = seq + 1
	if errors.Is(err, errStray) {
		r.gap.add(seq, data, &e, &r.last, err)
		return nil
	}
	if err == nil && r.gap.count > 0 && !r.leadsBack(&e) {
		return cmp.Or(r.gap.damage, r.gap.first)
	}
	if err == nil {
		r.strays += uint64(r.gap.count)
		r.grow(r.gap.count, r.gap.bytes)
		r.gap = gap{}
		err = r.takeEntry(e, data)
	}
	if err != nil {
		return fmt.Errorf("entry %d: %w", seq, err)
	}
	return nil
}

// leadsBack reports whether the entry after a gap shows that nothing in it is needed. Where the log's start is trimmed, a
// checkpoint must replace all before anyway.
func (r *replay) leadsBack(e *entry) bool {
	return r.last.seq == 0 && r.first > 1 || e.chained() && e.previous == r.last.checksum
}

// rewind has the messages after the last entry read again.
func (r *replay) rewind() {
	r.next, r.gap = 0, gap{}
	if r.last.seq != 0 {
		r.next = r.last.seq + 1
	}
}

func (r *replay) takeEntry(e entry, data []byte) (err error) {
	if r.last.seq != 0 {
		if err := e.follows(&r.last); err != nil {
			return err
		}
	}
	sameOwner := e.epoch == r.last.epoch
	if !sameOwner {
		r.endTerm()
	}
	r.last = e
	r.last.body = nil
	r.tellTime()
	if e.flags&flagFirst != 0 {
		r.batchStart = checkpoint{start: e.seq, sizeBefore: r.size}
	}
	r.grow(1, len(data))
	switch {
	case e.flags&flagFirst != 0 && r.inBatch && sameOwner:
		return errors.New("it interrupts a batch")
	case e.flags&flagFirst != 0:
		r.batch, r.inBatch = r.batch[:0], true // a former owner's incomplete batch does not count
	case !r.inBatch && !r.based && !r.inBase:
		return nil // the start of its batch was trimmed
	case !r.inBatch || !sameOwner:
		return errors.New("it continues no batch")
	}
	r.batch = append(r.batch, e.body...)
	if e.flags&flagLast == 0 {
		return nil
	}
	r.inBatch = false
	for rest := r.batch; len(rest) > 0 && err == nil; {
		var kind itemKind
		kind, data, rest, err = nextItem(rest)
		if err == nil {
			err = r.takeItem(kind, data)
		}
	}
	return err
}

// follows checks the chain. Only a new owner may give the log a new identity.
func (e *entry) follows(last *entry) error {
	switch {
	case e.epoch < last.epoch:
		return fmt.Errorf("its epoch %d follows epoch %d", e.epoch, last.epoch)
	case !e.chained() && !last.chained():
		return nil
	case !e.chained() || e.previous != last.checksum || e.log != last.log && e.epoch == last.epoch:
		return errors.New("it does not follow the entry before it, and is from another log or another history of this one")
	}
	return nil
}

// tellTime gives the state the clock of the last entry.
func (r *replay) tellTime() {
	switch clock := r.last.clock; {
	case !r.last.chained():
	case r.defers():
		r.deferred = append(r.deferred, step{clock: clock})
	default:
		r.state.Advance(clock)
	}
}

// endTerm dates an owner's last records. The next owner counts the gap from when they were stored, on top of their entry's
// clock, so by its reckoning that is when they were.
func (r *replay) endTerm() { r.tellTime() }

func (r *replay) takeItem(kind itemKind, data []byte) error {
	cp := r.checkpoint
	switch kind {
	case itemRecord:
		if cp != nil {
			cp.recordBytes += len(data)
		}
		if r.defers() {
			r.deferred = append(r.deferred, step{record: append([]byte{}, data...)})
		} else if r.based {
			return r.state.Apply(data)
		}
	case itemCheckpointBegin:
		begun := r.batchStart
		r.checkpoint = &begun
		if !r.based {
			r.state.Reset()
			r.inBase, r.deferred = false, nil // so that the checkpoint's own records have a clock
			r.tellTime()
			r.inBase = true
		}
	case itemCheckpointPart:
		if cp != nil {
			cp.parts++
			cp.size += len(data)
		}
		if r.inBase {
			return r.state.Apply(data)
		}
	case itemCheckpointEnd:
		if cp != nil {
			return r.endCheckpoint(cp, data)
		}
	default:
		return fmt.Errorf("unknown kind of item %d", kind)
	}
	return nil
}

func (r *replay) endCheckpoint(cp *checkpoint, data []byte) error {
	if parts, _ := binary.Uvarint(data); parts != cp.parts {
		return fmt.Errorf("a checkpoint of %d parts has %d", parts, cp.parts)
	}
	r.checkpointed(cp, r.last.seq)
	r.checkpoint = nil
	r.based, r.inBase = true, false
	return r.catchUp()
}
