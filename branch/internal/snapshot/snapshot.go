package snapshot

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/bus"
)

// Voter is a transaction that had voted YES, and was undecided, when a snapshot was made.
type Voter interface {
	// Fate returns Committed once the commit is in the log, Aborted, or else Prepared. Stuck is why that may last, or "".
	Fate(snapshotAge time.Duration) (fate bus.TxnState, stuck string)
}

// Snapshot is a branch's part of one instant of the whole cluster: its committed keys then, and the votes that were undecided. Each
// of those is part of it if it commits, and if all its other participants had voted by then too.
type Snapshot struct {
	Coord  string // the coordinator that has made it
	N      uint64
	MadeAt time.Duration
	// Votes is what the branch has last told the coordinator: its questions during the pause, and then its answers.
	Votes []bus.Vote
	// Confirmed tells that a read barrier has passed since the pause ended. Only then may it be read.
	Confirmed bool

	// Events and NextChange are as of the instant, and the caller sets them. Included is the noted voters that are known to be part
	// of the snapshot, whose events and changes come on top.
	Events     outbox.Frozen
	NextChange uint64
	Included   []Voter
	// Restoring is set by the caller too: why only a restore may read the snapshot, or "".
	Restoring string

	table    *Table
	view     *executor.View // nil once it is closed
	why      string         // a limit has dropped it
	notes    []*note        // the undecided votes of which it is not known yet whether they are part of it
	excluded bool           // Exclude has been called
}

type note struct {
	*executor.Writes
	voter Voter
	// unknownAt is a participant that could not say whether it had voted too, or "".
	unknownAt string
}

// Note adds an undecided vote to a snapshot that has just been made.
func (s *Snapshot) Note(id bus.TxnID, voter Voter, writes *executor.Writes) {
	writes.Txn = id
	s.notes = append(s.notes, &note{Writes: writes, voter: voter})
}

// Closed reports whether the snapshot has been dropped.
func (s *Snapshot) Closed() bool { return s.view == nil }

func (s *Snapshot) close() {
	s.view.Close()
	s.view, s.notes, s.Votes = nil, nil, nil
	s.Events, s.Included = outbox.Frozen{}, nil
}

// Exclude gives the snapshot the noted transactions that are not known to have had all their votes in time. It must come before the
// first read, and only its first call counts. Every other one is part of the snapshot if it commits.
func (s *Snapshot) Exclude(exceptions []bus.Vote) {
	if s.excluded {
		return
	}
	s.excluded, s.Votes = true, nil
	byTxn := make(map[bus.TxnID]*bus.Vote, len(exceptions))
	for i := range exceptions {
		byTxn[exceptions[i].Txn] = &exceptions[i]
	}
	s.notes = slices.DeleteFunc(s.notes, func(n *note) bool {
		switch v := byTxn[n.Txn]; {
		case v == nil:
		case v.State == bus.Running:
			s.view.Settle(n.Writes, false)
			return true
		default:
			n.unknownAt = v.Token.Branch
		}
		return false
	})
}

// Perform is as for executor.View. An operation that must wait awaits a voter, whose Fate has to change first.
func (s *Snapshot) Perform(now time.Duration, op *bus.Op, reads *executor.Reads) executor.Result[Voter] {
	if s.Closed() {
		return executor.Ends[Voter](s.table.Gone(s.Coord, s.N))
	}
	r := s.view.Perform(op, reads)
	if r.Progress == executor.Waiting && s.settle(now) {
		r = s.view.Perform(op, reads)
	}
	if r.Progress != executor.Waiting {
		return executor.Result[Voter]{Progress: r.Progress, Failure: r.Failure}
	}
	names := make(map[bus.TxnID]string, len(r.Awaited))
	for _, b := range r.Awaited {
		names[b.Txn] = b.Name
	}
	return s.await(now, func(n *note) (string, bool) {
		name, inTheWay := names[n.Txn]
		return name, inTheWay
	})
}

// AwaitAll is as Perform, for a read that needs all of Included.
func (s *Snapshot) AwaitAll(now time.Duration) executor.Result[Voter] {
	if s.Closed() {
		return executor.Ends[Voter](s.table.Gone(s.Coord, s.N))
	}
	s.settle(now)
	if len(s.notes) == 0 {
		return executor.Ends[Voter](nil)
	}
	return s.await(now, func(*note) (string, bool) { return "", true })
}

// await awaits one of the voters that are in the way, of which there are some. It fails if waiting for them is of no use.
func (s *Snapshot) await(now time.Duration, inTheWay func(*note) (name string, is bool)) executor.Result[Voter] {
	var awaited Voter
	for _, n := range s.notes {
		name, is := inTheWay(n)
		if !is {
			continue
		}
		_, why := n.voter.Fate(now - s.MadeAt)
		if n.unknownAt != "" {
			why = "was committing when the snapshot began, and branch " + n.unknownAt + " could not say how far it had got"
		}
		if why != "" {
			return executor.Ends[Voter](&bus.Failure{Cause: bus.Unavailable, Branch: s.table.Branch, Name: name, Detail: "it is written by " + n.Txn.String() + ", which " + why})
		}
		awaited = n.voter
	}
	return executor.Awaits(awaited)
}

// settle applies the noted votes that have been decided to the view, or leaves them out, and reports whether there were any.
func (s *Snapshot) settle(now time.Duration) bool {
	before := len(s.notes)
	s.notes = slices.DeleteFunc(s.notes, func(n *note) bool {
		fate, _ := n.voter.Fate(now - s.MadeAt)
		known := fate == bus.Aborted || fate == bus.Committed && n.unknownAt == ""
		if known {
			s.view.Settle(n.Writes, fate == bus.Committed)
		}
		if known && fate == bus.Committed {
			s.Included = append(s.Included, n.voter)
		}
		return known
	})
	return len(s.notes) < before
}
