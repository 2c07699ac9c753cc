package wal

import (
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

const (
	firstRetry = 10 * time.Millisecond
	lastRetry  = 250 * time.Millisecond
	// troubleTime is how long the log may fail to answer before the branch calls itself unavailable.
	troubleTime = 2 * time.Second

	// A connection between NATS servers may drop an entry for its size, with no word to its sender. So one that is lost
	// again and again, while smaller messages pass, is made smaller: down to leastEntry, and for narrowTime.
	leastEntry = 512
	narrowTime = time.Hour
)

// entryBytes bounds one append.
var entryBytes = threshold.New("wal.entryBytes", 256<<10, 150, leastEntry)

// Device is a branch's connection to its log, across all its loaders and writers. One request is
// awaited at a time: pipelined appends would defeat the fence, since a former owner's second append
// could match the sequence that its first one missed.
type Device struct {
	// Submit starts a request, whose result goes to the current Loader or Writer.
	Submit func(node.LogRequest)
	// EntryBytes returns the most that the connection takes in one append.
	EntryBytes func() int
	Thresholds threshold.Set

	lastID  uint64
	awaited uint64 // zero when nothing is
	retryAt time.Duration
	delay   time.Duration

	working bool // since began, with no success yet
	began   time.Duration
	failure error

	maxEntryBytes int // the stream's limit, or zero
	narrow        int // what entries are kept to after losses, or zero
	narrowUntil   time.Duration
	largest       int // the largest entry that has been stored
}

// bodyBytes returns the most that an entry's body may hold.
func (d *Device) bodyBytes() int {
	size := min(d.EntryBytes(), d.Thresholds.Of(entryBytes))
	for _, limit := range [...]int{d.maxEntryBytes, d.narrow} {
		if limit != 0 {
			size = min(size, limit)
		}
	}
	return size - headBytes - checksumBytes
}

// lost notes that an entry has gone missing so many times, and reports whether to make it smaller.
func (d *Device) lost(now node.Now, size, times int) bool {
	if size <= leastEntry || times < 2 || size <= d.largest && times < 5 {
		return false
	}
	d.narrow, d.narrowUntil = max(size/4, leastEntry), now.Mono+narrowTime
	d.largest = min(d.largest, d.narrow)
	return true
}

// Narrow returns the size that entries are kept to because larger ones were lost, or zero.
func (d *Device) Narrow() int { return d.narrow }

// Describe asks for a description of the log, and returns the ID that the result will have.
func (d *Device) Describe() uint64 { return d.tell(node.LogRequest{Op: node.LogDescribe}) }

// reset disowns the request in flight, for a new Loader.
func (d *Device) reset() { d.awaited, d.retryAt, d.delay, d.working, d.failure = 0, 0, 0, false, nil }

func (d *Device) idle(now node.Now) bool { return d.awaited == 0 && now.Mono >= d.retryAt }

func (d *Device) request(now node.Now, r node.LogRequest) {
	if !d.working {
		d.working, d.began = true, now.Mono
	}
	d.awaited = d.tell(r)
}

// tell starts a request whose result does not matter.
func (d *Device) tell(r node.LogRequest) uint64 {
	d.lastID++
	r.ID = d.lastID
	d.Submit(r)
	return r.ID
}

// accept reports whether r is the awaited result.
func (d *Device) accept(r *node.LogResult) bool {
	if r.ID != d.awaited {
		return false
	}
	d.awaited = 0
	return true
}

func (d *Device) succeeded() { d.working, d.failure, d.delay = false, nil, 0 }

// failed delays the next request. Err may be nil.
func (d *Device) failed(now node.Now, err error) {
	if err != nil {
		d.failure = err
	}
	d.delay = min(max(2*d.delay, firstRetry), lastRetry)
	d.retryAt = now.Mono + d.delay
}

// wake returns when a delayed request may be made.
func (d *Device) wake(now node.Now) time.Duration {
	if d.awaited == 0 && now.Mono < d.retryAt {
		return d.retryAt
	}
	return node.Never
}

// Trouble says why the log has made no progress for a while, or is empty.
func (d *Device) Trouble(now node.Now) string {
	switch {
	case !d.working || now.Mono-d.began < troubleTime:
		return ""
	case d.failure != nil:
		return d.failure.Error()
	}
	return "JetStream does not answer"
}
