package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// State is what a log is replayed into.
type State interface {
	// Reset returns to the empty state.
	Reset()
	// Apply takes the next record. It must not keep the bytes.
	Apply(record []byte) error
}

// replay turns entries into a state. A log that starts at entry 1 is replayed from nothing. One that
// has been trimmed is replayed from its first complete snapshot: it may start with the rest of an
// interrupted trim, and with snapshots that a crash cut short.
type replay struct {
	state State
	next  uint64 // the entry expected next; zero before the first
	epoch uint64

	batch   []byte
	inBatch bool

	based    bool     // state has its base, so later snapshots are of no use
	inBase   bool     // between the start and the end of a snapshot that may become the base
	parts    uint64   // of that snapshot
	deferred [][]byte // ordinary records between its parts, which apply after it

	snapshotBytes, sinceSnapshot int
}

func (r *replay) take(seq uint64, data []byte) error {
	if err := r.takeEntry(seq, data); err != nil {
		return fmt.Errorf("entry %d: %w", seq, err)
	}
	return nil
}

func (r *replay) takeEntry(seq uint64, data []byte) error {
	e, err := decodeEntry(data)
	switch {
	case err != nil:
		return err
	case e.seq != seq:
		return fmt.Errorf("it was written as entry %d", e.seq)
	case e.epoch < r.epoch:
		return fmt.Errorf("its epoch %d follows epoch %d", e.epoch, r.epoch)
	}
	if r.next == 0 {
		r.based = seq == 1
	}
	sameOwner := e.epoch == r.epoch
	r.next, r.epoch = seq+1, e.epoch
	r.sinceSnapshot += len(data)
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
	if r.batch = append(r.batch, e.body...); e.flags&flagLast == 0 {
		return nil
	}
	r.inBatch = false
	for rest := r.batch; len(rest) > 0 && err == nil; {
		var kind itemKind
		if kind, data, rest, err = nextItem(rest); err == nil {
			err = r.takeItem(kind, data)
		}
	}
	return err
}

func (r *replay) takeItem(kind itemKind, data []byte) error {
	switch kind {
	case itemRecord:
		if r.based {
			return r.state.Apply(data)
		}
		if r.inBase {
			r.deferred = append(r.deferred, slices.Clone(data))
		}
	case itemSnapshotBegin:
		if !r.based {
			r.state.Reset()
			r.inBase, r.parts, r.deferred, r.snapshotBytes = true, 0, nil, 0
		}
	case itemSnapshotPart:
		if r.inBase {
			r.parts++
			r.snapshotBytes += len(data)
			return r.state.Apply(data)
		}
	case itemSnapshotEnd:
		if r.inBase {
			return r.endBase(data)
		}
	default:
		return fmt.Errorf("unknown kind of item %d", kind)
	}
	return nil
}

func (r *replay) endBase(data []byte) error {
	if parts, _ := binary.Uvarint(data); parts != r.parts {
		return fmt.Errorf("a snapshot of %d parts has %d", parts, r.parts)
	}
	r.based, r.inBase = true, false
	r.sinceSnapshot = max(r.sinceSnapshot-r.snapshotBytes, 0)
	for _, record := range r.deferred {
		if err := r.state.Apply(record); err != nil {
			return err
		}
	}
	r.deferred = nil
	return nil
}
