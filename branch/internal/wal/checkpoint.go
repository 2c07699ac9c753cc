package wal

import (
	"encoding/binary"
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

var (
	// chunkBytes is about how much of a checkpoint rides on one append.
	chunkBytes = threshold.New("wal.chunkBytes", 48<<10, 1, 200)
	// A refused vote calls for an early checkpoint, and so does a deletion from a log that is nearly full. But the last must have
	// begun a second ago, and a second more for each restBytes that it had.
	restBytes = threshold.New("wal.restBytes", 4<<20, 8<<10)
)

// Checkpoints tells a Writer when and how to write the state into the log. A checkpoint lives in the same
// stream as the records, a chunk in each append, so the same fence covers it, commits go on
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

// checkpoint is one that is being written or replayed.
type checkpoint struct {
	next  func() []byte // see Checkpoints.Freeze
	start uint64        // the entry that its batch starts in
	parts uint64        // how many records it has so far
	size  int           // their bytes

	sizeBefore   int64 // of the log, before that entry
	queuedBefore int   // the bytes of that batch before its beginning
	recordBytes  int   // the bytes of the ordinary records since
}

// tail is where the log ends, and what has yet to go into it.
type tail struct {
	stored uint64 // the last entry
	next   uint64 // the place of the next, which is after any strays
	queued int    // the bytes of the batches that are not durable yet
}

// checkpointer decides when a checkpoint is due, writes it, and trims the log behind it. It refuses what would leave no room for one.
type checkpointer struct {
	Checkpoints
	device *Device
	stats  *Stats
	space  *space

	current     *checkpoint   // or nil
	lastBegan   time.Duration // when the latest did
	wanted      bool          // one is, whatever the sizes say
	stateShrank bool          // the state may be smaller than in the last
}

// countRecord notes that an ordinary record has been added to the log.
func (c *checkpointer) countRecord(bytes int) {
	if c.current != nil {
		c.current.recordBytes += bytes
	}
}

func (c *checkpointer) due(now node.Now, log tail) bool {
	freesRoom := c.stateShrank && c.nearlyFull(log) && c.mayBeginEarly(now)
	grown := c.space.sinceCheckpoint >= max(c.After, c.space.lastCheckpoint)
	// The first append is the one that wins the campaign, so it must be small and prompt.
	return c.stats.Appends > 0 && (c.wanted || freesRoom || grown || c.space.needsCheckpoint(log.stored))
}

// mayBeginEarly reports whether a checkpoint that the log's growth does not call for may begin.
func (c *checkpointer) mayBeginEarly(now node.Now) bool {
	rest := time.Second * time.Duration(1+c.space.lastCheckpoint/c.device.Thresholds.Of(restBytes))
	return c.current == nil && (c.stats.Checkpoints == 0 || now.Mono >= c.lastBegan+rest) && c.space.checkpointFits()
}

// extend adds the next chunk of a checkpoint to the batch that is about to go out, and begins one if that is due. It reports whether
// it has added anything.
func (c *checkpointer) extend(now node.Now, b *batch, log tail, closing bool) bool {
	if closing && c.space.ample() {
		return false
	}
	records := len(b.data)
	if c.current == nil {
		if !c.due(now, log) {
			return false
		}
		c.current = &checkpoint{next: c.Freeze(), start: log.next, sizeBefore: c.space.size, queuedBefore: records}
		c.wanted, c.stateShrank, c.lastBegan = false, false, now.Mono
		b.data = appendItem(b.data, itemCheckpointBegin, nil)
	}
	// A small After makes for small chunks, but they grow, so that a large state does not take an append for each key.
	cp, usual := c.current, c.device.Thresholds.Of(chunkBytes)
	chunk := min(usual, max(c.After/4, cp.size/4))
	if c.space.needsCheckpoint(log.stored) {
		chunk = max(usual, 4*records) // it must grow faster than the commits fill the log
	}
	for part, before := cp.next(), cp.size; part != nil; part = cp.next() {
		b.data = appendItem(b.data, itemCheckpointPart, part)
		cp.parts++
		cp.size += len(part)
		if cp.size-before >= chunk {
			return true
		}
	}
	b.data = appendItem(b.data, itemCheckpointEnd, binary.AppendUvarint(nil, cp.parts))
	b.endsCheckpoint = true
	return true
}

// finish follows the entry that has completed the checkpoint. What came before the checkpoint is needless now. It stays while a standby
// needs it, but only if the log has room, and at most until the next checkpoint.
func (c *checkpointer) finish(stored uint64, closing bool) {
	cp, overdue := c.current, c.space.untrimmed != 0
	c.current = nil
	c.space.checkpointed(cp, stored)
	c.stats.Checkpoints++
	c.space.untrimmed = cp.sizeBefore
	if overdue || !c.keepsForStandby(closing) {
		c.trim()
	}
}

func (c *checkpointer) keepsForStandby(closing bool) bool {
	return c.space.untrimmed != 0 && !closing && c.space.ample() && c.Awaited != nil && c.Awaited(c.space.base)
}

// trimUnlessAwaited makes a trim that was put off, once there is no more reason for that.
func (c *checkpointer) trimUnlessAwaited(closing bool) {
	if c.space.untrimmed != 0 && !c.keepsForStandby(closing) {
		c.trim()
	}
}

// trim is not conditional, but it is safe from anyone at any time: the checkpoint is complete for good.
func (c *checkpointer) trim() {
	c.space.untrimmed = 0
	c.device.tell(node.LogRequest{Op: node.LogTrim, Seq: c.space.base})
}

// reviewStart takes the stream's first sequence, and whether any are missing after it. It reports whether entries that a replay
// needs are gone, and no checkpoint is under way to make up for them. Then it asks for one.
func (c *checkpointer) reviewStart(first uint64, holes bool) (entriesLost bool) {
	switch base := c.space.base; {
	case first < base:
		if c.space.untrimmed == 0 {
			c.trim() // the last trim was lost
		}
	case first > max(base, 1) || holes:
		entriesLost = c.current == nil && c.stats.Appends > 0
		c.wanted = c.wanted || entriesLost
	}
	return entriesLost
}

// liveSize is the log's size with all that is queued, but for a checkpoint that is being written.
func (c *checkpointer) liveSize(log tail) int64 {
	if cp := c.current; cp != nil {
		return cp.sizeBefore + c.space.storedSize(cp.queuedBefore+cp.recordBytes)
	}
	return c.space.size + c.space.storedSize(log.queued)
}

// admits reports whether so many more bytes keep the log within a share of its capacity. If not, it asks for a checkpoint.
func (c *checkpointer) admits(now node.Now, log tail, bytes int, percent int64) bool {
	if c.space.capacity == 0 || c.liveSize(log)+c.space.storedSize(bytes) <= c.space.share(percent) {
		return true
	}
	c.wanted = c.wanted || c.space.sinceCheckpoint > 0 && c.mayBeginEarly(now)
	return false
}

func (c *checkpointer) nearlyFull(log tail) bool {
	s := c.space
	return s.capacity > 0 && c.liveSize(log) > s.share(nearlyFull) || s.maxEntries > 0 && s.checkpointedAt-s.base > s.maxEntries/100*nearlyFull
}
