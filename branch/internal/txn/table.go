package txn

import (
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/invariant"
)

// Table is the transactions of one term. Make one with NewTable.
type Table struct {
	Coordinators Coordinators
	Watchlist    Watchlist
	// Driver is given to the coordinators' transactions. It must be set before there are any.
	Driver Driver
	// ForgottenUpTo is the highest LogIndex among the commits that were forgotten although their client may not have heard of them.
	// Whoever asks about a transaction from before it cannot be told "no".
	ForgottenUpTo uint64

	log       *term.Log
	undecided []*Txn
	free      freelist.List[Txn]
	open      map[*Txn]struct{} // for Open; nil unless the process is Strict
}

// NewTable returns an empty Table.
func NewTable(proc *process.Process, log *term.Log) *Table {
	all := &Table{
		Coordinators: Coordinators{proc: proc, byName: map[string]*Coordinator{}},
		log:          log, free: freelist.List[Txn]{Thresholds: proc.Thresholds},
	}
	if proc.Strict {
		all.open = map[*Txn]struct{}{}
	}
	return all
}

// Add makes the record of a coordinator's transaction. State is Active, unless the transaction's history so far lies elsewhere:
// in the log, or in a record that has been forgotten.
func (all *Table) Add(c *Coordinator, n uint64, age int64, state State) *Txn {
	t := all.make(bus.TxnID{Coord: c.Name, N: n}, age, state, true)
	t.Coordinator, t.Driver = c, all.Driver
	c.Txns.Set(n, t)
	return t
}

// NewDriven is Add for a transaction without a coordinator. It never waits for a lock, and its driver keeps the record.
func (all *Table) NewDriven(driver Driver, id bus.TxnID, age int64, state State) *Txn {
	t := all.make(id, age, state, false)
	t.Driver = driver
	return t
}

// NewOwn returns a transaction of the owner's own, which takes locks and never votes.
func (all *Table) NewOwn(id bus.TxnID, age int64) *Txn { return all.make(id, age, Active, true) }

func (all *Table) make(id bus.TxnID, age int64, state State, mayWait bool) *Txn {
	t := all.free.Take()
	t.ID, t.Age, t.state = id, age, state
	t.WriteSet.Open(t, mayWait)
	if all.open != nil && t.HoldsLocks() {
		all.open[t] = struct{}{}
	}
	return t
}

// Find returns a coordinator's transaction, or nil.
func (all *Table) Find(id bus.TxnID) *Txn {
	if c := all.Coordinators.Find(id.Coord); c != nil {
		return c.Txns.Get(id.N)
	}
	return nil
}

// Remove drops the record of a coordinator's transaction that has ended.
func (all *Table) Remove(t *Txn) {
	invariant.Check(!t.HoldsLocks(), "a transaction ends before its record is dropped")
	t.Coordinator.Txns.Delete(t.ID.N)
}

// Recycle lets the memory of a record that has been removed be used again, if nothing else can point to it.
func (all *Table) Recycle(t *Txn) {
	if t.state == Committed && !t.retained {
		all.free.Give(t)
	}
}

// Undecided returns the votes that await their outcome, in an order that depends only on what has happened.
func (all *Table) Undecided() []*Txn { return all.undecided }

// AddUndecided lists a transaction that has just voted.
func (all *Table) AddUndecided(t *Txn) {
	t.place = len(all.undecided)
	all.undecided = append(all.undecided, t)
}

// RemoveUndecided is the reverse.
func (all *Table) RemoveUndecided(t *Txn) {
	invariant.Check(all.undecided[t.place] == t, "every undecided vote is listed")
	last := len(all.undecided) - 1
	all.undecided[t.place] = all.undecided[last]
	all.undecided[t.place].place = t.place
	all.undecided[last], all.undecided = nil, all.undecided[:last]
}

// Current reports whether a fencing token is of this term, and of a coordinator's present link. Under any other, no transaction
// can prepare here. The coordinator may be nil.
func (all *Table) Current(c *Coordinator, token bus.FencingToken) bool {
	return c != nil && c.Link != 0 && token.Link == c.Link && all.log.OfThisTerm(token)
}

// StateOfUnknown returns what can be said of a transaction under a token, if the branch has no record of it. That holds only
// after a read barrier.
func (all *Table) StateOfUnknown(token bus.FencingToken) bus.TxnState {
	switch {
	case all.log.Lacks(token):
		return bus.Lost
	case all.ForgottenUpTo > token.LogIndex:
		return bus.TooOld
	}
	return bus.Aborted
}
