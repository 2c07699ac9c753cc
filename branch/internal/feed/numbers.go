package feed

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/txbus/txbus/bus/threshold"
)

// A new owner cannot tell its log from an older copy of it, whose next numbers have been given out already. So each owner numbers
// its changes from the time, and a number that this log has jumped over belongs to some other history.

// maxJumps is how many jumps are remembered. Each counts for jumpBytes in a checkpoint.
var maxJumps = threshold.New("feed.maxJumps", 4096, 1, 2)

const jumpBytes = 20

// jump leaves out the numbers from `from` to before `to`. If it is linked, no commit is missing there.
type jump struct {
	from, to uint64
	linked   bool
}

// numbers is which numbers the changes of this history have: those from oldest to before next that no jump leaves out.
type numbers struct {
	// Next is zero until there has been a feed. From start on no commit is missing.
	oldest, start, next uint64
	jumps               []jump // in order; never changed in place, since a checkpoint shares it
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

func (n *numbers) add(j jump) {
	n.jumps, n.next = append(n.jumps, j), j.to
	if !j.linked {
		n.start = j.to
	}
}

// restart begins a history that has nothing to do with the changes so far.
func (n *numbers) restart(first uint64) { n.oldest, n.start, n.next = first, first, first }

// trim forgets the jumps that are before oldest, or too many, and with those the numbers before them. A jump stays while the
// change that it leads to is not settled, since that has to name it.
func (n *numbers) trim(limit int, settled uint64) {
	for len(n.jumps) > 0 && n.jumps[0].to <= settled && (len(n.jumps) > limit || n.jumps[0].to <= n.oldest) {
		n.oldest, n.jumps = max(n.oldest, n.jumps[0].to), n.jumps[1:]
	}
}

// ahead returns the jumps that lead to a higher number than seq.
func (n *numbers) ahead(seq uint64) []jump {
	at, found := slices.BinarySearchFunc(n.jumps, seq, func(j jump, seq uint64) int { return cmp.Compare(j.to, seq) })
	if found {
		at++
	}
	return n.jumps[at:]
}

// ceiling returns the first number from seq on that a change of this history has had, or else next.
func (n *numbers) ceiling(seq uint64) uint64 {
	seq = max(seq, n.oldest)
	for _, j := range n.ahead(seq) {
		if j.from > seq {
			break
		}
		seq = j.to
	}
	return min(seq, n.next)
}

// has reports whether a number is that of a change of this history.
func (n *numbers) has(seq uint64) bool { return seq < n.next && n.ceiling(seq) == seq }

// runEnd returns the number after the consecutive ones that a change is among.
func (n *numbers) runEnd(seq uint64) uint64 {
	if ahead := n.ahead(seq); len(ahead) > 0 {
		return ahead[0].from
	}
	return n.next
}

// Bridge returns the number that stands for a position: its own, or the one that linked jumps lead to from there.
func (n *numbers) Bridge(position uint64) uint64 {
	if position < n.oldest {
		return position
	}
	for _, j := range n.ahead(position) {
		if j.from != position || !j.linked {
			break
		}
		position = j.to
	}
	return position
}

// follows returns the number that a change is linked to by a jump, or zero.
func (n *numbers) follows(seq uint64) uint64 {
	if ahead := n.ahead(seq - 1); len(ahead) > 0 && ahead[0].to == seq && ahead[0].linked {
		return ahead[0].from - 1
	}
	return 0
}
