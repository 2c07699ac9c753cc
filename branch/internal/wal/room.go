package wal

import (
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// A log frees room only by writing a checkpoint, so it must never be too full for one. A checkpoint is no larger than the
// log that it stands for. A log with a limit therefore keeps to less than half of it. These are in percent.
const (
	checkpointAt = 25 // a checkpoint is due here, after growth of at least checkpointGap
	// checkpointGap keeps a state that is itself past checkpointAt from being written again and again.
	checkpointGap = 3
	nearlyFull    = 35
	// Past growthLimit no vote may add to the state. Others go on up to voteLimit, so that keys can be deleted.
	growthLimit, voteLimit = 42, 46
	// Expiries go on beyond that, so that votes can never leave them without room.
	expiryLimit = 49
)

// storeOverhead is about the most that JetStream stores with a message.
const storeOverhead = 160

// A refused vote calls for a checkpoint, and so does a deletion from a log that is nearly full. But the last must
// have had a second, and a second for each restBytes.
var restBytes = threshold.New("journal.restBytes", 4<<20, 8<<10)

// extent is how much a log holds. Sizes are those in JetStream.
type extent struct {
	base uint64 // the first entry that a replay needs, or zero for entry 1
	size int64  // from there on

	// As of the end of the last checkpoint.
	settledSize int64
	settledAt   uint64

	lastCheckpoint  int // the bytes of its records
	sinceCheckpoint int // the bytes appended since, and of the ordinary records among its parts
}

func (x *extent) grow(messages, bytes int) {
	x.size += int64(bytes + messages*storeOverhead)
	x.sinceCheckpoint += bytes
}

// settle notes that a checkpoint has ended, in an entry that is stored.
func (x *extent) settle(s *checkpoint, end uint64) {
	x.base, x.size = s.start, x.size-s.sizeBefore
	x.settledSize, x.settledAt = x.size, end
	x.lastCheckpoint, x.sinceCheckpoint = s.size, s.others
}

// Described takes the result of a look at the log. It reports whether the stream has lost entries that a replay needs,
// which a checkpoint is about to make up for.
func (w *Writer) Described(r *node.LogResult) (robbed bool) {
	w.capacity, w.maxEntries, w.device.maxEntryBytes = r.Info.Capacity, r.Info.MaxEntries, r.Info.MaxEntryBytes
	switch ours := (r.Info.Log == w.log || w.Appends == 0) && r.Last >= w.base && r.Last <= w.end+1; {
	case !ours || r.Last == 0:
	case r.First < w.base:
		if w.untrimmed == 0 {
			w.trim() // the last trim was lost
		}
	case r.First > max(w.base, 1) || r.Info.Holes:
		robbed = w.checkpoint == nil && w.Appends > 0
		w.wanted = w.wanted || robbed
	}
	return robbed
}

// weigh returns about how much room so many bytes of items take.
func (w *Writer) weigh(bytes int) int64 {
	return int64(bytes + (bytes/w.device.bodyBytes()+1)*(headBytes+checksumBytes+storeOverhead))
}

// liveSize is the log's size with all that is queued, but for a checkpoint that is being written.
func (w *Writer) liveSize() int64 {
	queued := len(w.gathering.data) + len(w.flying.data)
	if s := w.checkpoint; s != nil {
		return s.sizeBefore + w.weigh(s.queuedBefore+s.others)
	}
	return w.size + w.weigh(queued)
}

func (w *Writer) share(percent int64) int64 { return w.capacity / 100 * percent }

// Admits reports whether a vote of so many bytes leaves room for a checkpoint. Grows tells that it adds to the state.
func (w *Writer) Admits(now node.Now, bytes int, grows bool) bool {
	if grows {
		return w.fits(now, bytes, growthLimit)
	}
	return w.fits(now, bytes, voteLimit)
}

// AdmitsExpiries is Admits for a batch of expiries.
func (w *Writer) AdmitsExpiries(now node.Now, bytes int) bool { return w.fits(now, bytes, expiryLimit) }

func (w *Writer) fits(now node.Now, bytes int, percent int64) bool {
	if w.capacity == 0 || w.liveSize()+w.weigh(bytes) <= w.share(percent) {
		return true
	}
	w.wanted = w.wanted || w.sinceCheckpoint > 0 && w.mayTidy(now)
	return false
}

// Shrank notes that a commit has left less to keep.
func (w *Writer) Shrank() { w.shrunk = true }

// mayTidy reports whether a checkpoint that the log's growth does not call for may begin.
func (w *Writer) mayTidy(now node.Now) bool {
	rest := time.Second * time.Duration(1+w.lastCheckpoint/w.device.Thresholds.Of(restBytes))
	return w.checkpoint == nil && (w.Checkpoints == 0 || now.Mono >= w.checkpointAt+rest) && w.checkpointFits()
}

// roomy reports whether the log is so far from its limits that it can keep what it no longer needs.
func (w *Writer) roomy() bool {
	return w.maxEntries == 0 && (w.capacity == 0 || w.untrimmed+w.size < w.share(checkpointAt))
}

// Limited reports whether the log's room has a known limit.
func (w *Writer) Limited() bool { return w.capacity > 0 }

// NearlyFull reports whether the log is close to refusing votes.
func (w *Writer) NearlyFull() bool {
	return w.capacity > 0 && w.liveSize() > w.share(nearlyFull) ||
		w.maxEntries > 0 && w.settledAt-w.base > w.maxEntries/100*nearlyFull
}

// checkpointFits reports false if the last checkpoint would not fit again. To try would fill the log, and stop reads too.
func (w *Writer) checkpointFits() bool { return w.size+w.weigh(w.lastCheckpoint) <= w.capacity }

// cramped reports whether a limit calls for a checkpoint.
func (w *Writer) cramped() bool {
	bySize := w.capacity > 0 && w.size > w.share(checkpointAt) && w.size-w.settledSize > w.share(checkpointGap) && w.checkpointFits()
	byCount := w.maxEntries > 0 && (w.stored-w.base)*100 > w.maxEntries*checkpointAt && (w.stored-w.settledAt)*100 > w.maxEntries*checkpointGap
	return bySize || byCount
}
