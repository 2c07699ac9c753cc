package journal

import (
	"errors"
	"fmt"
	"time"

	"github.com/txbus/txbus/internal/node"
)

const (
	readLimit = 512
	// gapTries is how many reads in a row must miss an entry before it counts as lost. A read from a
	// replica, or one that races with a trim, can miss without any damage.
	gapTries = 8
)

// ErrDamaged is matched by the errors for a log that cannot be replayed.
var ErrDamaged = errors.New("the log is damaged")

// Loader replays a log to its end.
type Loader struct {
	device   *Device
	writer   uint64
	replay   replay
	misses   int
	caughtUp bool
	err      error
}

// NewLoader starts to replay the device's log into state, which is empty.
//
// Writer is a random number for the entries of this tenure. It must be new for each Loader, also within one
// process: after a stale read, its claim could otherwise equal its own earlier one, and pass for stored.
func NewLoader(device *Device, state State, writer uint64) *Loader {
	device.reset()
	return &Loader{device: device, writer: writer, replay: replay{state: state}}
}

// CaughtUp reports whether the latest read reached the end of the log.
func (l *Loader) CaughtUp() bool { return l.caughtUp }

// ReadOn makes a Loader that has caught up look for more.
func (l *Loader) ReadOn() { l.caughtUp = false }

// Err returns why the log cannot be loaded, or nil.
func (l *Loader) Err() error { return l.err }

// Pump makes the next request if one is due, and returns when to call it again.
func (l *Loader) Pump(now node.Now) time.Duration {
	if !l.caughtUp && l.err == nil && l.device.idle(now) {
		l.device.request(now, node.LogRequest{Op: node.LogRead, Seq: max(l.replay.next, 1), Limit: readLimit})
	}
	return l.device.wake(now)
}

// Done takes the result of a request.
func (l *Loader) Done(now node.Now, r *node.LogResult) {
	switch {
	case !l.device.accept(r):
	case r.Fatal:
		l.err = r.Err
	case r.Err != nil:
		l.device.failed(now, r.Err)
	default:
		if err := l.read(now, r); err != nil {
			l.err = fmt.Errorf("%w: %w", ErrDamaged, err)
		}
	}
}

func (l *Loader) read(now node.Now, r *node.LogResult) error {
	before := l.replay.next
	for _, e := range r.Entries {
		if l.replay.next != 0 && e.Seq != l.replay.next {
			break
		}
		if err := l.replay.take(e.Seq, e.Data); err != nil {
			return err
		}
	}
	next := l.replay.next
	switch {
	case max(next, 1) > r.Last && (l.replay.based || r.Last == 0 && next == 0):
		l.caughtUp = true
	case next != before:
	case next != 0 && r.First > next && r.First <= r.Last:
		// The owner has trimmed what we were about to read. Its snapshot has all of it.
		l.replay.state.Reset()
		l.replay = replay{state: l.replay.state}
	default:
		l.device.failed(now, nil)
		if l.misses++; l.misses < gapTries {
			return nil
		}
		if max(next, r.First) > r.Last {
			return errors.New("its start is gone, and no complete snapshot stands in for it")
		}
		return fmt.Errorf("entry %d is missing", max(next, 1))
	}
	l.misses = 0
	l.device.succeeded()
	return nil
}

// Take returns a Writer that follows what has been replayed, in a new epoch. The branch is ours, and
// any former owner is fenced, once an append of that Writer has succeeded. If another came first,
// the Writer ends up Fenced.
func (l *Loader) Take(snapshots Snapshots) *Writer {
	r := &l.replay
	return &Writer{
		device: l.device, id: l.writer, snapshots: snapshots, epoch: r.epoch + 1, stored: max(r.next, 1) - 1,
		lastSnapshot: r.snapshotBytes, sinceSnapshot: r.sinceSnapshot, due: node.Never,
	}
}
