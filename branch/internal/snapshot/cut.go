package snapshot

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/bus"
)

// Voter is a transaction that had voted YES, and was undecided, when a cut was made.
type Voter interface {
	// Fate returns Committed once the commit is in the log, Aborted, or else Prepared. Doubt is why that may last, or "".
	Fate(cutAge time.Duration) (fate bus.Standing, doubt string)
}

// Snapshot is a branch's part of one instant of the whole cluster.
type Snapshot struct {
	Coord  string
	N      uint64
	MadeAt time.Duration
	// Votes is what the branch has last told the coordinator: its questions during the pause, and then its answers.
	Votes []bus.Vote
	// Confirmed tells that this process has been shown to be the owner since the pause ended. Only then may it be read.
	Confirmed bool

	// Events and NextChange are as of the instant, and the caller sets them. Inside is the noted voters that are known to be part
	// of the cut, whose events and changes come on top.
	Events     outbox.Frozen
	NextChange uint64
	Inside     []Voter
	// Restoring is set by the caller too: why only a restore may read the cut, or "".
	Restoring string

	table *Table
	view  *executor.View // nil once closed
	why   string         // a limit has dropped it
	notes []*note        // those that are not settled
	told  bool           // of the other participants' answers
}

type note struct {
	*executor.Writes
	voter Voter
	// unknownAt is a participant that could not say whether it had voted too, or "".
	unknownAt string
}

// Note adds an undecided vote to a cut that has just been made.
func (c *Snapshot) Note(id bus.TxnID, voter Voter, writes *executor.Writes) {
	writes.Txn = id
	c.notes = append(c.notes, &note{Writes: writes, voter: voter})
}

// Closed reports whether the cut has been dropped.
func (c *Snapshot) Closed() bool { return c.view == nil }

func (c *Snapshot) close() {
	c.view.Close()
	c.view, c.notes, c.Votes = nil, nil, nil
	c.Events, c.Inside = outbox.Frozen{}, nil
}

// Tell gives the cut, once, the noted transactions that are not known to have had all their votes in time. It must come
// before the first read. Every other one is part of the cut if it commits.
func (c *Snapshot) Tell(exceptions []bus.Vote) {
	if c.told {
		return
	}
	c.told, c.Votes = true, nil
	byTxn := make(map[bus.TxnID]*bus.Vote, len(exceptions))
	for i := range exceptions {
		byTxn[exceptions[i].Txn] = &exceptions[i]
	}
	c.notes = slices.DeleteFunc(c.notes, func(n *note) bool {
		switch v := byTxn[n.Txn]; {
		case v == nil:
		case v.Standing == bus.Running:
			c.view.Settle(n.Writes, false)
			return true
		default:
			n.unknownAt = v.Token.Branch
		}
		return false
	})
}

// Perform is as for executor.View. An operation that must wait awaits a voter, whose Fate has to change first.
func (c *Snapshot) Perform(now time.Duration, op *bus.Op, reads *executor.Reads) executor.Result[Voter] {
	if c.Closed() {
		return executor.Ends[Voter](c.table.Gone(c.Coord, c.N))
	}
	r := c.view.Perform(op, reads)
	if r.Progress == executor.Waiting && c.settle(now) {
		r = c.view.Perform(op, reads)
	}
	if r.Progress != executor.Waiting {
		return executor.Result[Voter]{Progress: r.Progress, Failure: r.Failure}
	}
	names := make(map[bus.TxnID]string, len(r.Awaited))
	for _, b := range r.Awaited {
		names[b.Txn] = b.Name
	}
	return c.await(now, func(n *note) (string, bool) {
		name, inTheWay := names[n.Txn]
		return name, inTheWay
	})
}

// Complete is as Perform, for a read that needs all of Inside.
func (c *Snapshot) Complete(now time.Duration) executor.Result[Voter] {
	if c.Closed() {
		return executor.Ends[Voter](c.table.Gone(c.Coord, c.N))
	}
	if c.settle(now); len(c.notes) == 0 {
		return executor.Ends[Voter](nil)
	}
	return c.await(now, func(*note) (string, bool) { return "", true })
}

// await awaits one of the voters that are in the way, of which there are some. It fails if waiting for them is of no use.
func (c *Snapshot) await(now time.Duration, inTheWay func(*note) (name string, is bool)) executor.Result[Voter] {
	var awaited Voter
	for _, n := range c.notes {
		name, is := inTheWay(n)
		if !is {
			continue
		}
		_, why := n.voter.Fate(now - c.MadeAt)
		if n.unknownAt != "" {
			why = "was committing when the snapshot began, and branch " + n.unknownAt + " could not say how far it had got"
		}
		if why != "" {
			return executor.Ends[Voter](&bus.Failure{Cause: bus.Unavailable, Branch: c.table.Branch, Name: name, Detail: "it is written by " + n.Txn.String() + ", which " + why})
		}
		awaited = n.voter
	}
	return executor.Awaits(awaited)
}

// settle lays the noted votes that have been decided over the view, or leaves them out, and reports whether there were any.
func (c *Snapshot) settle(now time.Duration) bool {
	before := len(c.notes)
	c.notes = slices.DeleteFunc(c.notes, func(n *note) bool {
		fate, _ := n.voter.Fate(now - c.MadeAt)
		known := fate == bus.Aborted || fate == bus.Committed && n.unknownAt == ""
		if known {
			c.view.Settle(n.Writes, fate == bus.Committed)
		}
		if known && fate == bus.Committed {
			c.Inside = append(c.Inside, n.voter)
		}
		return known
	})
	return len(c.notes) < before
}
