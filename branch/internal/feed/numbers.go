package feed

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus/threshold"
)

// maxGaps is how many gaps are remembered. Each counts for gapBytes in a checkpoint.
var maxGaps = threshold.New("feed.maxGaps", 4096, 1, 2)

const gapBytes = 20

// gap is the numbers in [from, to), which this history has skipped. It is lossless if no commit is missing there, and not if the feed
// was off meanwhile.
type gap struct {
	from, to uint64
	lossless bool
}

// numbers is which numbers the changes of this history have: those in [oldest, next) that are in no gap.
type numbers struct {
	// Next is zero until there has been a feed. From start on no commit is missing.
	oldest, start, next uint64
	gaps                []gap // in order; never changed in place, since a checkpoint shares it
}

// newest returns the number before the next.
func (n *numbers) newest() uint64 { return max(n.next, 1) - 1 }

func (n *numbers) add(g gap) {
	n.gaps, n.next = append(n.gaps, g), g.to
	if !g.lossless {
		n.start = g.to
	}
}

// restart begins a history that has nothing to do with the changes so far.
func (n *numbers) restart(first uint64) { n.oldest, n.start, n.next = first, first, first }

// trim forgets the gaps that are before oldest, or too many, and with those the numbers before them. A gap stays until the change after
// it is stored, since that has to name it. Settled is as queue.settled gives it.
func (n *numbers) trim(limit int, settled uint64) {
	for len(n.gaps) > 0 && n.gaps[0].to <= settled && (len(n.gaps) > limit || n.gaps[0].to <= n.oldest) {
		n.oldest, n.gaps = max(n.oldest, n.gaps[0].to), n.gaps[1:]
	}
}

// ahead returns the gaps that end at a higher number than seq.
func (n *numbers) ahead(seq uint64) []gap {
	at, found := slices.BinarySearchFunc(n.gaps, seq, func(g gap, seq uint64) int { return cmp.Compare(g.to, seq) })
	if found {
		at++
	}
	return n.gaps[at:]
}

// ceiling returns the first number from seq on that a change of this history has had, or else next.
func (n *numbers) ceiling(seq uint64) uint64 {
	seq = max(seq, n.oldest)
	for _, g := range n.ahead(seq) {
		if g.from > seq {
			break
		}
		seq = g.to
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

// bridge returns the number that stands for a position: its own, or the one that lossless gaps lead to from there.
func (n *numbers) bridge(position uint64) uint64 {
	if position < n.oldest {
		return position
	}
	for _, g := range n.ahead(position) {
		if g.from != position || !g.lossless {
			break
		}
		position = g.to
	}
	return position
}

// follows returns the number of the change before, if a lossless gap lies between the two, or else zero.
func (n *numbers) follows(seq uint64) uint64 {
	if ahead := n.ahead(seq - 1); len(ahead) > 0 && ahead[0].to == seq && ahead[0].lossless {
		return ahead[0].from - 1
	}
	return 0
}
