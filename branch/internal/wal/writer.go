package wal

import (
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

const (
	// lazyDelay is how long a record that nobody is in a hurry for waits for an append to ride on.
	lazyDelay = 20 * time.Millisecond
	// slowAppend is how long an entry may take to be stored before another must follow. The next owner counts the time from
	// when the last was stored, on top of the clock from when it was made, and would lose the difference.
	slowAppend = 500 * time.Millisecond
)

// keepBatch is the largest buffer that is reused.
var keepBatch = threshold.New("journal.keepBatch", 1<<20, 0, 200)

// Writer appends to a log that it owns, or tries to. One append is in flight at a time, conditional
// on the last sequence, and holds every record that gathered meanwhile.
type Writer struct {
	// Counts for reports.
	Appends, Bytes, Checkpoints uint64
	Latency                     node.Histogram
	// Strays counts the messages in the log that are no entries, since the start of its replay.
	Strays uint64

	device  *Device // nil in memory
	id      uint64
	log     uint64
	epoch   uint64
	fenced  bool
	outrun  bool // by an earlier epoch
	closing bool
	err     error

	stored    uint64 // the last entry known to be in the log
	checksum  uint32 // of that entry
	end       uint64 // the same, or the last of the strays that are known to follow it
	clockBase int64  // the branch's time when the monotonic clock read zero

	company   company
	gathering batch
	due       time.Duration // when gathering must go out
	flying    batch
	inFlight  bool
	paused    bool
	landed    []func() // the waiters that Resume will call
	sent      int      // how much of flying.data is stored
	entry     entry    // the one being appended, until it is known to be stored
	encoded   []byte   // the same; nil while there is none
	verifying bool     // an append has failed, and the next request reads it back
	doubted   bool     // the stream may be another log's by now
	checking  bool     // so the next request reads the entry stored back
	vanished  bool     // that append got no answer
	losses    int      // how often such an append has then not been found

	checkpoints  Checkpoints
	checkpoint   *checkpoint
	checkpointAt time.Duration // when the last began
	wanted       bool          // one is, whatever the sizes say
	untrimmed    int64         // what the stream still holds from before base, for a standby's sake
	shrunk       bool          // the state may be smaller than in the last
	extent
	capacity   int64 // these are as in node.LogInfo
	maxEntries uint64
}

type batch struct {
	data    []byte
	waiters []func()
	ending  func() // of the checkpoint that ends in it, or nil
}

// Memory returns a Writer with no log behind it, where everything is durable at the next Pump.
func Memory(now node.Now, epoch uint64) *Writer {
	return &Writer{epoch: epoch, clockBase: now.Wall - int64(now.Mono), due: node.Never}
}

// Log returns the log's identity, which is zero in memory.
func (w *Writer) Log() uint64 { return w.log }

// Clock returns the branch's time, in nanoseconds. It starts at the Unix time of the first owner, follows the
// monotonic clock within a tenure, and never goes back.
func (w *Writer) Clock(now node.Now) int64 { return w.clockBase + int64(now.Mono) }

// Durable reports whether records are kept. If not, there is no need to Add any.
func (w *Writer) Durable() bool { return w.device != nil }

// Epoch returns the owner's epoch.
func (w *Writer) Epoch() uint64 { return w.epoch }

// Index returns a number that grows with the log, and never shrinks from one owner to the next.
func (w *Writer) Index() uint64 { return w.stored }

// Fenced reports that another process has written to the log. Nothing that waits will be called.
func (w *Writer) Fenced() bool { return w.fenced }

// Outrun reports whether it was the former owner's append that got in before this Writer's first.
func (w *Writer) Outrun() bool { return w.outrun }

// Close makes for an early end of the tenure: nothing waits for company any more, and a checkpoint is left to the next owner,
// if there is room for that.
func (w *Writer) Close() {
	w.closing = true
	if w.due != node.Never {
		w.due = 0
	}
}

// soon has the gathering batch go out, with no hurry.
func (w *Writer) soon(now node.Now) {
	w.due = min(w.due, now.Mono+lazyDelay)
	if w.closing {
		w.due = 0
	}
}

// Err returns why the log is unusable for good, or nil.
func (w *Writer) Err() error { return w.err }

// Idle reports whether every record is durable.
func (w *Writer) Idle() bool { return !w.inFlight && w.due == node.Never }

// Add queues a copy of record. It is written soon, and without delay if somebody waits with Sync.
func (w *Writer) Add(now node.Now, record []byte) {
	w.gathering.data = appendItem(w.gathering.data, itemRecord, record)
	if w.checkpoint != nil {
		w.checkpoint.others += len(record)
	}
	w.soon(now)
}

// Sync calls done after an append that begins later than this call has succeeded. By then all the
// records so far are durable, and this process is proved to have owned the branch after the call.
func (w *Writer) Sync(done func()) {
	w.gathering.waiters = append(w.gathering.waiters, done)
	w.due = 0
	w.company.gathered++
}

// Eventually is Sync without the hurry.
func (w *Writer) Eventually(now node.Now, done func()) {
	w.gathering.waiters = append(w.gathering.waiters, done)
	w.soon(now)
}

// Pause keeps those who wait from being called. Appends go on.
func (w *Writer) Pause() { w.paused = true }

// Resume ends a pause, and calls those whose appends have succeeded meanwhile.
func (w *Writer) Resume() {
	landed := w.landed
	w.paused, w.landed = false, nil
	for _, done := range landed {
		done()
	}
}

// Pump makes the next request if one is due, and returns when to call it again. In memory it calls
// those who wait.
func (w *Writer) Pump(now node.Now) time.Duration {
	if w.device == nil {
		if w.due != node.Never {
			w.stored++
			w.launch()
			w.land()
		}
		return w.due
	}
	if w.untrimmed != 0 && !w.spares() {
		w.trim()
	}
	if w.fenced || w.err != nil || !w.device.idle(now) {
		return w.device.wake(now)
	}
	if !w.inFlight {
		if !w.closing && w.company.awaited(now.Mono, w.device.Thresholds) {
			return w.company.until
		}
		if w.continueCheckpoint(now); now.Mono < w.due {
			return w.due
		}
		w.launch()
	}
	if w.encoded == nil {
		w.cutEntry(now)
	}
	w.checking, w.doubted = w.checking || w.doubted, false
	switch {
	case w.checking:
		w.device.request(now, node.LogRequest{Op: node.LogRead, Seq: w.stored, Limit: 1, Sure: true, Owning: true})
	case w.verifying:
		w.device.request(now, node.LogRequest{Op: node.LogRead, Seq: w.end + 1, Limit: w.lookAhead(), Sure: true, Owning: true})
	default:
		w.device.request(now, node.LogRequest{Op: node.LogAppend, Seq: w.end + 1, After: w.stored, Data: w.encoded, Log: w.log})
	}
	return node.Never
}

func (w *Writer) launch() {
	w.company.launch()
	w.flying, w.gathering = w.gathering, w.flying
	w.inFlight, w.sent, w.due = true, 0, node.Never
}

func (w *Writer) land() {
	w.inFlight = false
	if w.paused {
		w.landed = append(w.landed, w.flying.waiters...)
	} else {
		for _, done := range w.flying.waiters {
			done()
		}
	}
	if w.flying.ending != nil {
		w.flying.ending()
	}
	clear(w.flying.waiters)
	w.flying = batch{data: w.flying.data[:0], waiters: w.flying.waiters[:0]}
	if w.Durable() && cap(w.flying.data) > w.device.Thresholds.Of(keepBatch) {
		w.flying.data = nil
	}
}

func (w *Writer) cutEntry(now node.Now) {
	if now.Mono > w.device.narrowUntil {
		w.device.narrow = 0
	}
	rest := w.flying.data[w.sent:]
	w.entry = entry{
		seq: w.end + 1, epoch: w.epoch, writer: w.id, log: w.log, clock: w.Clock(now), wall: now.Wall, previous: w.checksum,
		body: rest[:min(len(rest), w.device.bodyBytes())],
	}
	if w.sent == 0 {
		w.entry.flags |= flagFirst
	}
	if len(w.entry.body) == len(rest) {
		w.entry.flags |= flagLast
	}
	w.encoded = w.entry.encode()
}

// Done takes the result of a request.
func (w *Writer) Done(now node.Now, r *node.LogResult) {
	switch {
	case !w.device.accept(r):
	case r.Fatal:
		w.err = r.Err
	case w.checking:
		w.verifyEnd(now, r)
	case w.verifying:
		w.verify(now, r)
	case r.Err == nil && !r.Conflict:
		w.entryStored(now)
	default:
		// Neither an error nor a conflict says that the entry is not there: an earlier try of it may
		// have been stored. Only reading it back tells.
		w.verifying, w.vanished = true, r.Unanswered
		if r.Err != nil {
			w.device.failed(now, r.Err)
		}
	}
}

func (w *Writer) entryStored(now node.Now) {
	w.Latency.Add(now.Mono - w.device.began)
	w.device.succeeded()
	w.device.largest = max(w.device.largest, len(w.encoded))
	if w.Clock(now)-w.entry.clock > int64(slowAppend) {
		w.due = min(w.due, now.Mono+lazyDelay)
	}
	w.stored, w.end = w.entry.seq, w.entry.seq
	w.checksum = w.entry.checksum
	w.Appends++
	w.Bytes += uint64(len(w.encoded))
	w.grow(1, len(w.encoded))
	w.sent += len(w.entry.body)
	w.entry, w.encoded, w.losses = entry{}, nil, 0
	if w.sent == len(w.flying.data) {
		w.company.land(now.Mono, now.Mono-w.device.began)
		w.land()
	}
}
