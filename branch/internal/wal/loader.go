package wal

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// readLimit is how many entries one read asks for.
var readLimit = threshold.New("wal.readLimit", 4096, 1, 3)

const (
	// gapTries is how many reads in a row must miss an entry before it counts as lost. A read from a
	// replica, or one that races with a trim, can miss without any damage.
	gapTries = 8
	// confirmTries is how often the leader must lack the replay's last entry before the replay counts as another history.
	confirmTries = 3
)

// ErrDamaged is matched by the errors for a log that cannot be replayed.
var ErrDamaged = errors.New("the log is damaged")

// Campaign is what a process brings to a log that it means to own.
type Campaign struct {
	// Writer is a random number for the entries of this term. It must be new for each Loader, also within one
	// process: after a stale read, its first entry could otherwise equal its own earlier one, and pass for stored. It is
	// also the identity of a log that has none, so it must not be zero.
	Writer uint64
	// Known is the identity that the process knows its branch's log by, or zero.
	Known uint64
	// Existing forbids making a new log.
	Existing bool
}

// Loader replays a log to its end, as often as it is told to read on. Until it has a Campaign it only follows: it reads, and
// changes nothing in JetStream.
//
// It takes entries from whoever answers, which is fast, and then has the stream's leader confirm the last. The chain of
// checksums proves the rest. If anything is amiss, it starts again and asks only the leader.
type Loader struct {
	device   *Device
	campaign Campaign      // its Writer is zero while it follows
	info     *node.LogInfo // nil until the log is open
	replay   replay

	leaderOnly  bool // only the leader is asked
	atStray     bool // it is asked next, since no checksum can prove a replica's word that a message is no entry
	fromReplica bool // the replay has entries that the leader did not give
	unconfirmed bool // its last is one of those, or the stream may have been replaced since the leader gave it
	atEnd       bool
	confirming  bool // the request under way is for that entry
	outdated    bool // more may have been stored since the latest read was asked for
	denials     int  // how often in a row the leader has lacked that entry

	first, end uint64 // as of the latest read, like idle
	idle       time.Duration
	readAt     time.Duration
	misses     int // how many reads in a row have lacked the next entry
	badEnds    int // how often the same end has failed its checks
	err        error
}

// NewLoader starts to replay the device's log into state, which is empty.
func NewLoader(device *Device, state State) *Loader {
	device.reset()
	return &Loader{device: device, replay: replay{state: state, thresholds: device.Thresholds}}
}

// Campaign makes the Loader open the log, and go on to where it can Take it. Nothing that it has learned so far is relied on.
func (l *Loader) Campaign(campaign Campaign) {
	l.device.reset()
	l.campaign, l.info, l.badEnds = campaign, nil, 0
	l.replay.rewind()
	l.ReadOn()
}

// Follow ends the Campaign, and disowns any Writer that has been taken.
func (l *Loader) Follow() { l.Campaign(Campaign{}) }

func (l *Loader) opening() bool { return l.campaign.Writer != 0 && l.info == nil }

// Index returns the last entry that has been replayed, or zero.
func (l *Loader) Index() uint64 { return l.replay.last.seq }

// Identity returns the log's identity, as that entry has it.
func (l *Loader) Identity() uint64 { return l.replay.last.log }

// End returns the stream's last entry, as of the latest read. What has not been read yet counts as entries.
func (l *Loader) End() uint64 {
	if l.end < l.replay.next {
		return min(l.end, l.Index())
	}
	return l.end
}

// CaughtUp reports whether the latest read reached the end of the log.
func (l *Loader) CaughtUp() bool { return l.atEnd && !l.unconfirmed && !l.replay.behind() }

// ReadOn makes the Loader read on. It is CaughtUp again only after a read that begins later than this call.
func (l *Loader) ReadOn() {
	l.atEnd, l.outdated = false, true
	l.unconfirmed = !l.Empty()
}

// Err returns why the log cannot be loaded, or nil.
func (l *Loader) Err() error { return l.err }

// Info returns what was said of the log when it was opened.
func (l *Loader) Info() *node.LogInfo { return l.info }

// Empty reports whether the log has never had an entry.
func (l *Loader) Empty() bool { return l.replay.last.seq == 0 }

// Renewed reports whether what the stream holds goes on under a new identity.
func (l *Loader) Renewed() bool {
	return !l.Empty() && l.info.Unconfirmed && l.info.Log != l.replay.last.log
}

// Pump makes the next request if one is due, and returns when to call it again.
func (l *Loader) Pump(now node.Now) time.Duration {
	switch {
	case l.err == nil && l.replay.behind():
		l.fail(l.replay.catchUp(), true)
		l.reviewEnd(now)
		return now.Mono
	case l.CaughtUp() || l.err != nil || !l.device.idle(now):
	case l.opening():
		l.device.request(now, node.LogRequest{Op: node.LogOpen, Existing: l.campaign.Existing})
	case l.atEnd:
		l.confirming = true
		l.device.request(now, node.LogRequest{Op: node.LogRead, Seq: l.replay.last.seq, Limit: 1, FromLeader: true})
	default:
		l.confirming, l.outdated = false, false
		l.device.request(now, node.LogRequest{Op: node.LogRead, Seq: max(l.replay.next, 1), Limit: l.device.Thresholds.Of(readLimit), FromLeader: l.leaderOnly || l.atStray})
	}
	return l.device.wake(now)
}

// Done takes the result of a request.
func (l *Loader) Done(now node.Now, r *node.LogResult) {
	switch {
	case !l.device.accept(r):
		return
	case r.Fatal:
		l.err = r.Err
	case r.Err != nil:
		l.device.failed(now, r.Err)
	case l.opening():
		l.info = r.Info
		l.device.succeeded()
	case l.confirming:
		l.confirm(now, r)
	default:
		l.read(now, r)
	}
	l.atEnd = l.atEnd && !l.outdated
	l.reviewEnd(now)
}

func (l *Loader) reviewEnd(now node.Now) {
	if l.err != nil || !l.CaughtUp() || l.info == nil {
		return
	}
	// A stale read may have ended before the entry that leads back across a gap, or that gave the log its identity.
	if err := cmp.Or(l.checkEnd(), l.checkIdentity()); err != nil {
		l.atEnd = false
		l.device.failed(now, nil)
		l.badEnds++
		if l.badEnds == gapTries {
			l.err = err
		}
	}
}

func (l *Loader) confirm(now node.Now, r *node.LogResult) {
	last := &l.replay.last
	switch {
	case len(r.Entries) > 0 && r.Entries[0].Seq == last.seq:
		if e, err := decodeEntry(r.Entries[0].Data); err != nil || e.seq != last.seq || e.checksum != last.checksum {
			l.leaderOnly = true
			l.startOver()
		}
		l.unconfirmed = false
	case r.First > last.seq && r.First <= r.Last:
		l.atEnd = false // it has been trimmed, so the checksum in the next must prove it
	case l.denials+1 < confirmTries:
		l.denials++
		l.device.failed(now, nil)
		return
	default:
		l.leaderOnly = true
		l.startOver()
	}
	l.denials = 0
	l.device.succeeded()
}

func (l *Loader) startOver() {
	l.replay.state.Reset()
	l.replay = replay{state: l.replay.state, thresholds: l.device.Thresholds}
	l.fromReplica, l.unconfirmed, l.atEnd = false, false, false
	l.misses = 0
}

func (l *Loader) read(now node.Now, r *node.LogResult) {
	l.first, l.end, l.idle, l.readAt = r.First, r.Last, r.Idle, now.Mono
	l.fail(l.takeRead(now, r), r.FromLeader)
}

// fail takes the error of a replay, or nil. Sure tells that the latest entries are from the leader.
func (l *Loader) fail(err error, sure bool) {
	switch {
	case err == nil:
	case !l.leaderOnly && (l.fromReplica || !sure):
		l.leaderOnly = true
		l.startOver()
	case errors.Is(err, errNewer):
		l.err = err
	default:
		l.err = fmt.Errorf("%w: %w", ErrDamaged, err)
	}
}

var (
	errUnchained = errors.New("only the leader can vouch for an entry of format 1")
	errNoBase    = errors.New("its start is gone, and no complete checkpoint stands in for it")
)

func (l *Loader) takeRead(now node.Now, r *node.LogResult) error {
	before := l.replay.next
	if err := l.replayAll(r); err != nil {
		return err
	}
	next := l.replay.next
	if next != before {
		l.badEnds = 0
	}
	switch {
	case l.atStray:
	case max(next, 1) > r.Last && (l.replay.based || r.Last == 0 && next == 0):
		l.atEnd = true
	case next != before:
	case next != 0 && r.First > next && r.First <= r.Last:
		// The owner has trimmed what we were about to read. Its checkpoint has all of it.
		l.startOver()
	case l.fromReplica && next > r.Last && r.First >= l.replay.first:
		return errNoBase // no replica is ever like that, so there is nothing to wait for
	default:
		l.device.failed(now, nil)
		l.misses++
		if l.misses < gapTries {
			return nil
		}
		if max(next, r.First) > r.Last {
			return cmp.Or(l.replay.gap.damage, errNoBase)
		}
		return fmt.Errorf("entry %d is missing", max(next, 1))
	}
	l.misses = 0
	l.device.succeeded()
	return nil
}

// replayAll takes those of a read's messages that come next.
func (l *Loader) replayAll(r *node.LogResult) error {
	l.atStray = false
	for _, m := range r.Entries {
		if l.replay.next != 0 && m.Seq != l.replay.next {
			break
		}
		e, err := entryAt(m.Seq, m.Data)
		stray := errors.Is(err, errStray)
		if stray && !r.FromLeader {
			l.atStray = true
			break
		}
		if err := l.replay.take(m.Seq, m.Data, e, err); err != nil {
			return err
		}
		if stray {
			continue
		}
		l.unconfirmed = !r.FromLeader
		l.fromReplica = l.fromReplica || !r.FromLeader
		if l.fromReplica && !e.chained() {
			return errUnchained
		}
	}
	return nil
}

// checkEnd refuses a log whose last entries may have been taken for strays.
func (l *Loader) checkEnd() error {
	last := &l.replay.last
	// For an entry in the register without an identity, see formats.NoIdentity. If the log has gone on since, it is out of date, or a
	// stranger's.
	noted := l.info.Log != 0 || !last.chained()
	switch {
	case l.replay.gap.damage != nil:
		return fmt.Errorf("%w: %w", ErrDamaged, l.replay.gap.damage)
	case noted && last.seq < l.info.Reached:
		return fmt.Errorf("%w: it ends at entry %d, but entry %d had been stored; %s", ErrDamaged, last.seq, l.info.Reached, l.info.Salvage)
	}
	return nil
}

// identity returns the one that the log has from the end of the campaign on.
func (l *Loader) identity() uint64 {
	switch {
	case l.info.Log != 0:
		return l.info.Log
	case l.replay.last.chained():
		return l.replay.last.log
	}
	return l.campaign.Writer
}

// checkIdentity refuses a stream that is sound, but is not the branch's log.
func (l *Loader) checkIdentity() error {
	stored, known := l.replay.last.log, l.campaign.Known
	switch {
	case l.info.Log != 0 && stored != l.info.Log && !l.info.Unconfirmed && l.Empty():
		return fmt.Errorf("%w: its stream is empty, and the register knows log %s", ErrDamaged, node.LogName(l.info.Log))
	case l.info.Log != 0 && stored != l.info.Log && !l.info.Unconfirmed:
		return fmt.Errorf("its stream holds log %s, but the register knows log %s: restore both from one backup",
			node.LogName(stored), node.LogName(l.info.Log))
	case l.info.StrayInRegister && l.info.Roster.GivenUp(stored):
		return fmt.Errorf("its log %s has been %w: delete its stream to start empty", node.LogName(stored), node.ErrForgotten)
	case known != 0 && known != stored && known != l.info.Log:
		return fmt.Errorf("it has been served from log %s, which is not in this JetStream: check --js-domain, or restore that log",
			node.LogName(known))
	}
	return nil
}

// Take returns a Writer that follows what has been replayed, in a new epoch. The branch is ours, and
// any former owner is fenced, once an append of that Writer has succeeded. If another came first,
// the Writer ends up Fenced, and the Loader can go on. Otherwise Finish must come before any use of the state.
func (l *Loader) Take(now node.Now, checkpoints Checkpoints) *Writer {
	r := &l.replay
	w := newWriter(l.device, &r.last, r.extent, l.clock(now)-int64(now.Mono))
	w.appender.writer, w.appender.log, w.appender.epoch = l.campaign.Writer, l.identity(), r.last.epoch+1
	w.checkpointer.Checkpoints, w.checkpointer.stateShrank, w.Strays = checkpoints, true, r.strays
	w.Described(&node.LogResult{First: l.first, Last: w.Index(), Info: l.info})
	return w
}

// Finish ends the replay, once the log is known to have nothing more of the former owner's.
func (l *Loader) Finish() { l.replay.endTerm() }

// clock returns the branch's time. Nobody has measured the gap since the last entry, so it is taken from two wall
// clocks, ours and JetStream's, and the shorter of the two counts.
func (l *Loader) clock(now node.Now) int64 {
	last := &l.replay.last
	if !last.chained() {
		return now.Wall
	}
	return last.clock + max(min(now.Wall-last.wall, int64(l.idle+now.Mono-l.readAt)), 0)
}
