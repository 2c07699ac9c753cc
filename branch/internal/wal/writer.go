package wal

import (
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

const (
	// lazyDelay is how long a record that nobody is in a hurry for waits for an append to ride on.
	lazyDelay = 20 * time.Millisecond
	// slowAppend is how long an entry may take to be stored before another must follow. The next owner counts the time from
	// when the last was stored, on top of the clock from when it was made, and would lose the difference.
	slowAppend = 500 * time.Millisecond
)

// keepBatch is the largest buffer that is reused.
var keepBatch = threshold.New("wal.keepBatch", 1<<20, 0, 200)

// Stats counts what a Writer has done.
type Stats struct {
	Appends, Bytes, Checkpoints uint64
	Latency                     nodereport.Histogram
	// Strays counts the messages in the log that are no entries, since the start of its replay.
	Strays uint64
}

// Writer appends to a log that it owns, or tries to. It gathers records into a batch while the batch before is in flight, and calls
// those who wait for one once it is durable. Its appender stores a batch's entries, and its checkpointer keeps the log short.
type Writer struct {
	Stats

	device       *Device // nil in memory
	appender     appender
	checkpointer checkpointer
	space        space
	group        groupDelay

	clockBase int64 // the branch's time when the monotonic clock read zero
	closing   bool
	err       error

	gathering batch
	due       time.Duration // when gathering must go out
	sending   batch
	inFlight  bool // sending is not durable yet
	sent      int  // how much of its data is stored

	paused   bool
	withheld []func() // the waiters that Resume will call
}

// batch is what becomes durable together.
type batch struct {
	data           []byte // items
	waiters        []func()
	endsCheckpoint bool
}

// newWriter returns a Writer that goes on after an entry, in a log of some extent.
func newWriter(device *Device, last *entry, x extent, clockBase int64) *Writer {
	w := &Writer{device: device, space: space{device: device, extent: x}, clockBase: clockBase, due: node.Never}
	w.appender = appender{device: device, stats: &w.Stats, extent: &w.space.extent, stored: last.seq, end: last.seq, checksum: last.checksum}
	w.checkpointer = checkpointer{device: device, stats: &w.Stats, space: &w.space}
	return w
}

// Memory returns a Writer with no log behind it, where everything is durable at the next Pump.
func Memory(now node.Now, epoch uint64) *Writer {
	w := newWriter(nil, &entry{}, extent{}, now.Wall-int64(now.Mono))
	w.appender.epoch = epoch
	return w
}

// Identity returns the log's identity, which is zero in memory.
func (w *Writer) Identity() uint64 { return w.appender.log }

// Clock returns the branch's time, in nanoseconds. It starts at the Unix time of the first owner, follows the
// monotonic clock within a term, and never goes back.
func (w *Writer) Clock(now node.Now) int64 { return w.clockBase + int64(now.Mono) }

// Durable reports whether records are kept. If not, there is no need to Add any.
func (w *Writer) Durable() bool { return w.device != nil }

// Epoch returns the number of the owner's term.
func (w *Writer) Epoch() uint64 { return w.appender.epoch }

// Index returns the log index: a number that grows with the log, and never shrinks from one owner to the next.
func (w *Writer) Index() uint64 { return w.appender.stored }

// Fenced reports that another process has written to the log. Nothing that waits will be called.
func (w *Writer) Fenced() bool { return w.appender.fenced }

// Preempted reports whether it was the former owner's append that got in before this Writer's first.
func (w *Writer) Preempted() bool { return w.appender.preempted }

// SuspectStream keeps the next append back until the stream is seen to have this log's last entry.
func (w *Writer) SuspectStream() { w.appender.suspectStream() }

// Close makes for an early end of the term: no append is delayed any more, and a checkpoint is left to the next owner, if there is
// room for that.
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
	w.checkpointer.countRecord(len(record))
	w.soon(now)
}

// Sync calls done after an append that begins later than this call has succeeded. By then all the records so far are durable.
// It is a read barrier too: this process is then known to have owned the branch after the call.
func (w *Writer) Sync(done func()) {
	w.gathering.waiters = append(w.gathering.waiters, done)
	w.due = 0
	w.group.gathered++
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
	withheld := w.withheld
	w.paused, w.withheld = false, nil
	for _, done := range withheld {
		done()
	}
}

// Pump makes the next request if one is due, and returns when to call it again. In memory it calls
// those who wait.
func (w *Writer) Pump(now node.Now) time.Duration {
	if w.device == nil {
		if w.due != node.Never {
			w.appender.stored++
			w.startBatch()
			w.batchDurable()
		}
		return w.due
	}
	w.checkpointer.trimUnlessAwaited(w.closing)
	if w.Fenced() || w.err != nil || !w.device.idle(now) {
		return w.device.wake(now)
	}
	if !w.inFlight {
		if !w.closing && w.group.delays(now.Mono, w.device.Thresholds) {
			return w.group.until
		}
		if w.checkpointer.extend(now, &w.gathering, w.tail(), w.closing) {
			w.due = 0
		}
		if now.Mono < w.due {
			return w.due
		}
		w.startBatch()
	}
	if w.appender.encoded == nil {
		w.appender.prepare(now, w.Clock(now), w.sending.data[w.sent:], w.sent == 0)
	}
	w.appender.request(now)
	return node.Never
}

func (w *Writer) tail() tail {
	return tail{stored: w.appender.stored, next: w.appender.end + 1, queued: len(w.gathering.data) + len(w.sending.data)}
}

// startBatch puts what has gathered in flight.
func (w *Writer) startBatch() {
	w.group.started()
	w.sending, w.gathering = w.gathering, w.sending
	w.inFlight, w.sent, w.due = true, 0, node.Never
}

// Done takes the result of a request.
func (w *Writer) Done(now node.Now, r *node.LogResult) {
	switch {
	case !w.device.accept(r):
	case r.Fatal:
		w.err = r.Err
	case w.appender.done(now, r):
		w.entryStored(now)
	}
}

func (w *Writer) entryStored(now node.Now) {
	e := w.appender.advance(now)
	if w.Clock(now)-e.clock > int64(slowAppend) {
		w.due = min(w.due, now.Mono+lazyDelay)
	}
	w.sent += len(e.body)
	if w.sent == len(w.sending.data) {
		w.group.durable(now.Mono, now.Mono-w.device.began)
		w.batchDurable()
	}
}

// batchDurable calls those who wait for the batch in flight, and keeps its memory for the next but one.
func (w *Writer) batchDurable() {
	w.inFlight = false
	if w.paused {
		w.withheld = append(w.withheld, w.sending.waiters...)
	} else {
		for _, done := range w.sending.waiters {
			done()
		}
	}
	if w.sending.endsCheckpoint {
		w.checkpointer.finish(w.appender.stored, w.closing)
	}
	clear(w.sending.waiters)
	w.sending = batch{data: w.sending.data[:0], waiters: w.sending.waiters[:0]}
	if w.Durable() && cap(w.sending.data) > w.device.Thresholds.Of(keepBatch) {
		w.sending.data = nil
	}
}

// Described takes a description of the log's stream. It reports whether that has lost entries that a replay needs, which a
// checkpoint is about to make up for.
func (w *Writer) Described(r *node.LogResult) (entriesLost bool) {
	w.space.capacity, w.space.maxEntries, w.device.maxEntryBytes = r.Info.Capacity, r.Info.MaxEntries, r.Info.MaxEntryBytes
	ours := (r.Info.Log == w.Identity() || w.Appends == 0) && r.Last >= w.space.base && r.Last <= w.appender.end+1
	return ours && r.Last != 0 && w.checkpointer.reviewStart(r.First, r.Info.Holes)
}

// Admits reports whether a vote of so many bytes leaves room for a checkpoint. Grows tells that it adds to the state.
func (w *Writer) Admits(now node.Now, bytes int, grows bool) bool {
	if grows {
		return w.checkpointer.admits(now, w.tail(), bytes, growthLimit)
	}
	return w.checkpointer.admits(now, w.tail(), bytes, voteLimit)
}

// AdmitsExpiries is Admits for a batch of expiries.
func (w *Writer) AdmitsExpiries(now node.Now, bytes int) bool {
	return w.checkpointer.admits(now, w.tail(), bytes, expiryLimit)
}

// Shrank notes that a commit has left less to keep, so that a checkpoint would free room.
func (w *Writer) Shrank() { w.checkpointer.stateShrank = true }

// Limited reports whether the log's room has a known limit.
func (w *Writer) Limited() bool { return w.space.capacity > 0 }

// NearlyFull reports whether the log is close to refusing votes.
func (w *Writer) NearlyFull() bool { return w.checkpointer.nearlyFull(w.tail()) }
