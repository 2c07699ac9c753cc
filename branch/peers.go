package branch

import (
	"cmp"
	"maps"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/txntable"
)

// maxBarred bounds the sessions barred on one link. Past it the link is retired, which bars them all.
var maxBarred = threshold.New("branch.maxBarred", 1<<14, 0, 1)

// peer is a coordinator that is alive, or that has left something to remember.
type peer struct {
	name           string
	inbox, control string
	started        int64
	txns           txntable.Table[txn]
	byRef          map[bus.Ref][]uint64 // nil, or from an inquiry until the next tick; see attemptsOf

	// link numbers the present connection to it, and is zero once that is retired. Numbers are not
	// reused, so a retired link refuses its transactions for good at no cost in memory.
	link     uint64
	barred   map[uint64]bool // sessions that may not prepare on this link
	silent   int             // ticks since it was heard, or since the link was retired
	beat     uint64
	progress bus.Progress
	warned   bool
	lastCut  uint64 // the latest that it has spoken of
}

// sorted returns the transactions that match, in the order of their numbers.
func (c *peer) sorted(match func(*txn) bool) []*txn {
	var txns []*txn
	for _, t := range c.txns.All() {
		if match(t) {
			txns = append(txns, t)
		}
	}
	return txns
}

// bar keeps a session from preparing on the present link. It reports false if the link must be retired for that.
func (c *peer) bar(session uint64, thresholds threshold.Set) bool {
	switch {
	case c.link == 0:
		// The client knew only older links, and a coordinator uses none that its client does not know.
	case len(c.barred) >= thresholds.Of(maxBarred):
		return false
	case c.barred == nil:
		c.barred = map[uint64]bool{session: true}
	default:
		c.barred[session] = true
	}
	return true
}

// peers is the coordinators that a branch knows, and what it has told them of itself.
type peers struct {
	*site
	byName   map[string]*peer
	recent   *peer // the last that was found, or nil
	lastLink uint64

	closing   string    // why no new work is taken, if the tenure is ending
	moving    bool      // another process is there to take over then
	trouble   string    // what the coordinators were last told
	stage     bus.Stage // likewise
	statusSeq uint64
	history   bool // the branch keeps it
}

// find returns a peer, or nil.
func (all *peers) find(name string) *peer {
	if all.recent == nil || all.recent.name != name {
		all.recent = all.byName[name]
	}
	return all.recent
}

func (all *peers) drop(name string) {
	delete(all.byName, name)
	all.recent = nil
}

// get returns a peer, which it makes if need be, without a link.
func (all *peers) get(name string) *peer {
	c := all.byName[name]
	if c == nil {
		c = &peer{name: name, inbox: all.subjects.Inbox(name), control: all.subjects.CoordControl(name)}
		c.txns.Thresholds = all.env.Thresholds
		all.byName[name] = c
	}
	return c
}

// connect gives a peer a link, unless it has one.
func (all *peers) connect(c *peer) {
	if c.link == 0 {
		all.lastLink++
		c.link = all.lastLink
	}
}

func (all *peers) sorted() []*peer {
	return slices.SortedFunc(maps.Values(all.byName), func(a, b *peer) int { return cmp.Compare(a.name, b.name) })
}

// linked returns those that have a link, in order.
func (all *peers) linked() []*peer {
	return slices.DeleteFunc(all.sorted(), func(c *peer) bool { return c.link == 0 })
}

// oldest returns the one that started first, of those that have a link, or nil.
func (all *peers) oldest() (oldest *peer) {
	for _, c := range all.byName {
		if c.link != 0 && (oldest == nil || cmp.Or(cmp.Compare(c.started, oldest.started), cmp.Compare(c.name, oldest.name)) < 0) {
			oldest = c
		}
	}
	return oldest
}
