package txn

import (
	"cmp"
	"maps"
	"slices"

	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/txntable"
)

// maxFenced bounds the sessions that are fenced on one link. Past it the link is retired, which fences them all.
var maxFenced = threshold.New("branch.maxFenced", 1<<14, 0, 1)

// Coordinator is a coordinator that is alive, or that has left transactions to remember.
type Coordinator struct {
	Name string
	// Inbox takes what people tap, and Control takes heartbeats and the like.
	Inbox, Control string
	Txns           txntable.Table[Txn]

	// Link numbers the present connection to it, and is zero once that is retired. Every fencing token names a link, and no number
	// is used twice. So a retired link refuses its transactions for good, at no cost in memory.
	Link   uint64
	fenced map[uint64]bool      // the sessions that may not prepare on this link
	byRef  map[bus.Ref][]uint64 // nil, or from an inquiry until the next tick: see AttemptsOf

	// From its heartbeats.
	Started     int64
	Silent      int    // ticks since it was heard, or since the link was retired
	Beat        uint64 // the number of the latest
	Progress    bus.Progress
	WrongPolicy bool // it has been reported for having another deadlock policy

	LastSnapshot uint64 // the latest that it has spoken of
}

// Matching returns the transactions that match, in the order of their numbers.
func (c *Coordinator) Matching(match func(*Txn) bool) (txns []*Txn) {
	for _, t := range c.Txns.All() {
		if match(t) {
			txns = append(txns, t)
		}
	}
	return txns
}

// Tick counts a heartbeat's interval.
func (c *Coordinator) Tick() {
	c.Silent++
	c.byRef = nil
}

// Unlink ends the link.
func (c *Coordinator) Unlink() { c.Link, c.fenced, c.Silent = 0, nil, 0 }

// Fence keeps a client's session from preparing on the present link. It reports false if the link must be retired for that.
func (c *Coordinator) Fence(session uint64, thresholds threshold.Set) bool {
	switch {
	case c.Link == 0:
		// The client knew only older links, and a coordinator uses none that its client does not know.
	case len(c.fenced) >= thresholds.Of(maxFenced):
		return false
	case c.fenced == nil:
		c.fenced = map[uint64]bool{session: true}
	default:
		c.fenced[session] = true
	}
	return true
}

// Fenced reports whether a session may not prepare.
func (c *Coordinator) Fenced(session uint64) bool { return c.fenced[session] }

// AttemptsOf returns in order the attempts that have come to PREPARE under a client's name. A coordinator that is lost under load
// leaves about as many inquiries as there are transactions, so the first makes an index for the others.
func (c *Coordinator) AttemptsOf(ref bus.Ref) (attempts []*Txn) {
	if c.byRef == nil {
		c.byRef = make(map[bus.Ref][]uint64, c.Txns.Len())
		for _, t := range c.Txns.All() {
			c.IndexRef(t)
		}
	}
	for _, n := range c.byRef[ref] {
		if t := c.Txns.Get(n); t != nil && t.Ref == ref {
			attempts = append(attempts, t)
		}
	}
	return attempts
}

// IndexRef must follow the setting of a transaction's Ref. It keeps that index up to date, if there is one.
func (c *Coordinator) IndexRef(t *Txn) {
	if c.byRef == nil || t.Ref == (bus.Ref{}) {
		return
	}
	if at, listed := slices.BinarySearch(c.byRef[t.Ref], t.ID.N); !listed {
		c.byRef[t.Ref] = slices.Insert(c.byRef[t.Ref], at, t.ID.N)
	}
}

// Coordinators is those that a branch knows in one term.
type Coordinators struct {
	proc     *process.Process
	byName   map[string]*Coordinator
	recent   *Coordinator // the last that was found, or nil
	lastLink uint64
}

// Find returns a coordinator, or nil.
func (all *Coordinators) Find(name string) *Coordinator {
	if all.recent == nil || all.recent.Name != name {
		all.recent = all.byName[name]
	}
	return all.recent
}

// Ensure returns a coordinator, which it adds if need be, without a link.
func (all *Coordinators) Ensure(name string) *Coordinator {
	c := all.byName[name]
	if c == nil {
		c = &Coordinator{Name: name, Inbox: all.proc.Subjects.Inbox(name), Control: all.proc.Subjects.CoordControl(name)}
		c.Txns.Thresholds = all.proc.Thresholds
		all.byName[name] = c
	}
	return c
}

// Drop removes a coordinator that has left nothing.
func (all *Coordinators) Drop(c *Coordinator) {
	delete(all.byName, c.Name)
	all.recent = nil
}

// Connect gives a coordinator a link, unless it has one.
func (all *Coordinators) Connect(c *Coordinator) {
	if c.Link == 0 {
		all.lastLink++
		c.Link = all.lastLink
	}
}

// Sorted returns them by name.
func (all *Coordinators) Sorted() []*Coordinator {
	return slices.SortedFunc(maps.Values(all.byName), func(a, b *Coordinator) int { return cmp.Compare(a.Name, b.Name) })
}

// Linked returns those that have a link, by name.
func (all *Coordinators) Linked() []*Coordinator {
	return slices.DeleteFunc(all.Sorted(), func(c *Coordinator) bool { return c.Link == 0 })
}

// Oldest returns the one that started first, of those that have a link, or nil.
func (all *Coordinators) Oldest() (oldest *Coordinator) {
	for _, c := range all.byName {
		if c.Link != 0 && (oldest == nil || cmp.Or(cmp.Compare(c.Started, oldest.Started), cmp.Compare(c.Name, oldest.Name)) < 0) {
			oldest = c
		}
	}
	return oldest
}
