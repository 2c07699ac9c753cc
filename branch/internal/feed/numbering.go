package feed

import (
	"math/rand/v2"
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
)

// numbering gives out the numbers of the changes, and their time.
//
// A new owner cannot tell its log from an older copy of it, whose next numbers have been given out already. So each owner skips
// ahead to a number taken from the clock, and logs the gap. A number in a gap belongs to some other history.
type numbering struct {
	branch *relay.Branch

	// The log has these.
	numbers
	on   bool          // commits make changes
	age  time.Duration // for which they are kept
	log  uint64        // the identity of the log under which they are numbered
	time int64         // of the next commit, in Unix microseconds

	owning    bool // the replay is over
	inherited bool // the next number is a former owner's
	random    *rand.Rand
}

// takeOver ends the replay.
func (n *numbering) takeOver(random *rand.Rand) { n.owning, n.inherited, n.random = true, true, random }

// turnOn makes commits give changes. Unless the feed goes on as it was, no position from before may be given out again.
func (n *numbering) turnOn(log uint64) {
	switch {
	case n.next == 0:
		n.restart(1) // so that the position 1 leads to the first change
		n.skipAhead(true)
	case n.log != log:
		n.restart(unusedNumber(n.next, n.branch.Now().Wall, n.random))
		n.inherited = false
	case !n.on:
		n.skipAhead(false)
	}
	n.on, n.log = true, log
}

// skipAhead goes on from a number that is this owner's alone.
func (n *numbering) skipAhead(lossless bool) {
	g := gap{from: n.next, to: unusedNumber(n.next, n.branch.Now().Wall, n.random), lossless: lossless}
	n.add(g)
	n.inherited = false
	n.branch.Write(listRecord(partGaps, []gap{g}, writeGap))
}

// take gives out so many numbers.
func (n *numbering) take(count uint64) Run {
	if n.inherited && count > 0 {
		n.skipAhead(true)
	}
	run := Run{n.next, count}
	n.next += count
	return run
}

// renumber is Feed.Renumber. It reports whether it has chosen a number, which the log must be told. A replay chooses none.
func (n *numbering) renumber(start uint64) (chosen bool) {
	switch {
	case !n.owning && start > n.next:
		n.restart(start)
	case n.owning && start != 0:
		floor, wall := n.next, n.branch.Now().Wall
		if start > uint64(wall/1000) {
			floor = max(floor, start)
		}
		n.restart(max(start, unusedNumber(floor, wall, n.random)))
		n.inherited = false
		return true
	}
	return false
}

func (n *numbering) tick() {
	if now := n.branch.Now().Wall / 1000; n.on && now != n.time {
		n.time = now
		if n.branch.Durable {
			n.branch.Write(timeRecord(now))
		}
	}
}

// unusedNumber returns a number above a floor that no other history is likely to have: the time in microseconds, which no feed
// outruns, rounded so that it ends in 001. A clock that is behind tells no two copies of a log apart, so chance does then.
func unusedNumber(floor uint64, wall int64, random *rand.Rand) uint64 {
	const round = uint64(time.Millisecond / time.Microsecond)
	now, least := uint64(max(wall, 0)/int64(time.Millisecond)), floor/round+1
	if now < least {
		now = least + random.Uint64N(min(max(least-now, uint64(time.Second.Milliseconds())), uint64(time.Hour.Milliseconds())))
	}
	return now*round + 1
}
