package slowlog

import (
	"cmp"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// longestTries bounds what a client says of its earlier tries.
const longestTries = 1000 * time.Hour

// Timeline is where one transaction's time has gone. Its times are those of the monotonic clock.
type Timeline struct {
	began  time.Duration // when its first request came, through whichever coordinator
	delays *delays       // nil for most, which have none to speak of
}

type delays struct {
	// A round is one message to each branch, and their answers. locks and log add up what the slowest branch of each round has
	// reported, and round is that for the round under way.
	locks, log time.Duration
	round      bus.Spent
	logBranch  string
	// blocker is the lock that it has waited for longest, and blocked is that wait.
	blocker *bus.Failure
	blocked time.Duration

	retries    time.Duration // the rest of the attempts that were run again, those of its client included
	retriedFor *bus.Failure  // why the last of those ended
	waiting    time.Duration // for anything but a lock or a log
	waitedFor  string        // the last such thing
	client     time.Duration // between an answer and the next request
}

// LockWait is how long a request has been waiting for locks at one branch. The zero value is no wait.
type LockWait struct {
	since        time.Duration // for any lock
	blockerSince time.Duration // for the present one, and its present holder
}

// Begin starts the timeline. Earlier is how long the client says that its earlier tries have taken.
func (t *Timeline) Begin(now, earlier time.Duration) {
	t.began = now
	earlier = min(earlier, longestTries)
	if earlier > 0 {
		t.began -= earlier
		t.need().retries = earlier
	}
}

// NoteBlocker takes news of whom a request waits for at a branch. Was is the last news, and either is nil for nobody.
func (t *Timeline) NoteBlocker(now time.Duration, w *LockWait, was, is *bus.Failure) {
	if was != nil && is != nil && is.Rival == was.Rival && is.Name == was.Name {
		return
	}
	if was != nil {
		t.need().endBlock(now, w, was)
	}
	if is != nil {
		w.since, w.blockerSince = cmp.Or(w.since, now), now
	}
}

// NoteSpent takes a branch's account of a request.
func (t *Timeline) NoteSpent(branch string, spent bus.Spent) {
	if spent == (bus.Spent{}) {
		return
	}
	d := t.need()
	if spent.Locks+spent.Log <= d.round.Locks+d.round.Log {
		return
	}
	d.round = spent
	if spent.Log > 0 {
		d.logBranch = branch
	}
}

// AbandonWait counts a wait for a lock that ends early, so that its branch will give no account of it.
func (t *Timeline) AbandonWait(now time.Duration, w *LockWait, branch string, blocker *bus.Failure) {
	if w.since != 0 {
		t.need().endBlock(now, w, blocker)
		t.NoteSpent(branch, bus.Spent{Locks: int64(now - w.since)})
	}
}

// EndRound adds up the round under way.
func (t *Timeline) EndRound() {
	if d := t.delays; d != nil {
		d.locks += time.Duration(d.round.Locks)
		d.log += time.Duration(d.round.Log)
		d.round = bus.Spent{}
	}
}

// NoteWait counts a time for which a request could not go out. What names the thing that it waited for.
func (t *Timeline) NoteWait(waited time.Duration, what string) {
	d := t.need()
	d.waiting += waited
	d.waitedFor = what
}

// NoteOutage puts the time that nothing else explains down to a branch whose owner has left a request unanswered.
func (t *Timeline) NoteOutage(now time.Duration, branch string) {
	if waited := t.unexplained(now); waited >= node.Noticeable {
		t.NoteWait(waited, "the owner of branch "+branch)
	}
}

// NoteRetry puts the time that nothing else explains down to an attempt that has failed, and is to be run again.
func (t *Timeline) NoteRetry(now time.Duration, why *bus.Failure) {
	d := t.need()
	d.retries += max(t.unexplained(now), 0)
	d.retriedFor = why
}

func (t *Timeline) unexplained(now time.Duration) time.Duration {
	d := t.need()
	return now - t.began - (d.locks + d.log + time.Duration(d.round.Locks+d.round.Log) + d.retries + d.waiting + d.client)
}

func (t *Timeline) need() *delays {
	if t.delays == nil {
		t.delays = &delays{}
	}
	return t.delays
}

// endBlock ends a wait for one holder of a lock.
func (d *delays) endBlock(now time.Duration, w *LockWait, blocker *bus.Failure) {
	if waited := now - w.blockerSince; waited >= d.blocked {
		d.blocker, d.blocked = blocker, waited
	}
}
