package journal

import (
	"time"

	"github.com/txbus/txbus/internal/node"
)

// A log frees room only by writing a snapshot, so it must never be too full for one. A snapshot is no larger than the
// log that it stands for. A log with a limit therefore keeps to less than half of it. These are in percent.
const (
	snapshotAt = 25 // a snapshot is due here, after growth of at least snapshotGap
	// snapshotGap keeps a state that is itself past snapshotAt from being written again and again.
	snapshotGap = 3
	nearlyFull  = 35
	// Past growthLimit no vote may add to the state. Others go on up to voteLimit, so that keys can be deleted.
	growthLimit, voteLimit = 42, 46
)

const (
	// storeOverhead is about the most that JetStream stores with a message.
	storeOverhead = 160
	// A refused vote calls for a snapshot, and so does a deletion from a log that is nearly full. But the last must
	// have had a second, and a second for each restBytes.
	restBytes = 4 << 20
)

// extent is how much a log holds. Sizes are those in JetStream.
type extent struct {
	base uint64 // the first entry that a replay needs, or zero for entry 1
	size int64  // from there on

	// As of the end of the last snapshot.
	settledSize int64
	settledAt   uint64

	lastSnapshot  int // the bytes of its records
	sinceSnapshot int // the bytes appended since, and of the ordinary records among its parts
}

func (x *extent) grow(entry []byte) {
	x.size += int64(len(entry) + storeOverhead)
	x.sinceSnapshot += len(entry)
}

// settle notes that a snapshot has ended, in an entry that is stored.
func (x *extent) settle(s *snapshot, end uint64) {
	x.base, x.size = s.start, x.size-s.sizeBefore
	x.settledSize, x.settledAt = x.size, end
	x.lastSnapshot, x.sinceSnapshot = s.size, s.others
}

// Looked takes the result of a look at the log. It reports whether the stream has lost entries that a replay needs,
// which a snapshot is about to make up for.
func (w *Writer) Looked(r *node.LogResult) (robbed bool) {
	w.capacity, w.maxEntries, w.device.maxEntryBytes = r.Info.Capacity, r.Info.MaxEntries, r.Info.MaxEntryBytes
	switch ours := (r.Info.Log == w.log || w.Appends == 0) && r.Last >= w.base && r.Last <= w.stored+1; {
	case !ours || r.Last == 0:
	case r.First < w.base:
		w.trim() // the last trim was lost
	case r.First > max(w.base, 1) || r.Info.Holes:
		robbed = w.snapshot == nil && w.Appends > 0
		w.wanted = w.wanted || robbed
	}
	return robbed
}

// weigh returns about how much room so many bytes of items take.
func (w *Writer) weigh(bytes int) int64 {
	return int64(bytes + (bytes/w.device.bodyBytes()+1)*(headBytes+checksumBytes+storeOverhead))
}

// liveSize is the log's size with all that is queued, but for a snapshot that is being written.
func (w *Writer) liveSize() int64 {
	queued := len(w.gathering.data) + len(w.flying.data)
	if s := w.snapshot; s != nil {
		return s.sizeBefore + w.weigh(s.queuedBefore+s.others)
	}
	return w.size + w.weigh(queued)
}

func (w *Writer) share(percent int64) int64 { return w.capacity / 100 * percent }

// Admits reports whether a vote of so many bytes leaves room for a snapshot. Grows tells that it adds to the state.
func (w *Writer) Admits(now node.Now, bytes int, grows bool) bool {
	limit := w.share(voteLimit)
	if grows {
		limit = w.share(growthLimit)
	}
	if w.capacity == 0 || w.liveSize()+w.weigh(bytes) <= limit {
		return true
	}
	w.wanted = w.wanted || w.sinceSnapshot > 0 && w.mayTidy(now)
	return false
}

// Shrank notes that a commit has left less to keep.
func (w *Writer) Shrank() { w.shrunk = true }

// mayTidy reports whether a snapshot that the log's growth does not call for may begin.
func (w *Writer) mayTidy(now node.Now) bool {
	rest := time.Second * time.Duration(1+w.lastSnapshot/restBytes)
	return w.snapshot == nil && (w.Snapshots == 0 || now.Mono >= w.snapshotAt+rest) && w.snapshotFits()
}

// Limited reports whether the log's room has a known limit.
func (w *Writer) Limited() bool { return w.capacity > 0 }

// NearlyFull reports whether the log is close to refusing votes.
func (w *Writer) NearlyFull() bool {
	return w.capacity > 0 && w.liveSize() > w.share(nearlyFull) ||
		w.maxEntries > 0 && w.settledAt-w.base > w.maxEntries/100*nearlyFull
}

// snapshotFits reports false if the last snapshot would not fit again. To try would fill the log, and stop reads too.
func (w *Writer) snapshotFits() bool { return w.size+w.weigh(w.lastSnapshot) <= w.capacity }

// cramped reports whether a limit calls for a snapshot.
func (w *Writer) cramped() bool {
	bySize := w.capacity > 0 && w.size > w.share(snapshotAt) && w.size-w.settledSize > w.share(snapshotGap) && w.snapshotFits()
	byCount := w.maxEntries > 0 && (w.stored-w.base)*100 > w.maxEntries*snapshotAt && (w.stored-w.settledAt)*100 > w.maxEntries*snapshotGap
	return bySize || byCount
}
