package snapshotter

import (
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/node"
)

// Snapshot is one instant of the cluster, which the branches keep for its readers.
type Snapshot struct {
	N     uint64
	parts []*Part // for every branch that is known, in order

	readers   int
	resumed   bool
	began     time.Duration // when BARRIER or RESUME was first sent
	sentAgain node.Timer
}

// Part is a snapshot at one branch.
type Part struct {
	// Token is the owner that has the snapshot, unless there is a Failure.
	Token   bus.FencingToken
	Failure *bus.Failure
	// Exceptions must go with each reader's first request, until one has been carried out. They are the votes that were undecided
	// there, and are not known to be part of the snapshot.
	Exceptions []bus.Vote

	link       *cluster.Link
	hasBarrier bool // it was sent a BARRIER
	pending    bool // its answer is awaited
	missed     bool // its Failure may pass at the next try

	undecided []bus.Vote                 // its undecided votes, each a question to another participant: had that voted too?
	questions []bus.Vote                 // the other branches' questions to it
	answers   map[bus.TxnID]bus.TxnState // to those
}

// Part returns the snapshot at a branch, or nil for one that was not known.
func (snap *Snapshot) Part(branch string) *Part {
	at, found := slices.BinarySearchFunc(snap.parts, branch, func(p *Part, branch string) int { return strings.Compare(p.Token.Branch, branch) })
	if !found {
		return nil
	}
	return snap.parts[at]
}

// Has reports whether the snapshot can be read at a branch.
func (snap *Snapshot) Has(branch string) bool {
	p := snap.Part(branch)
	return p != nil && p.Failure == nil
}

// miss leaves a branch out, for a reason that may pass.
func (p *Part) miss(why *bus.Failure) { p.Failure, p.missed, p.pending = why, true, false }

func tooLate(branch string) *bus.Failure {
	return node.Unavailable(branch, "it did not answer in time when the snapshot began")
}

// routeQuestions passes each branch's questions on to those that can answer them.
func (snap *Snapshot) routeQuestions() {
	for _, questioner := range snap.parts {
		for _, q := range questioner.undecided {
			for _, p := range snap.parts {
				if p != questioner && p.Failure == nil && (q.Txn.N == 0 || q.Token.Branch == p.Token.Branch) {
					p.questions = append(p.questions, q)
				}
			}
		}
	}
}

// answer returns what a branch has said of a transaction.
func (snap *Snapshot) answer(branch string, id bus.TxnID) bus.TxnState {
	if snap.Has(branch) {
		if reported, ok := snap.Part(branch).answers[id]; ok && reported <= bus.Prepared {
			return reported
		}
	}
	return bus.Unknown
}

// judge works out each part's Exceptions. One participant that had not voted puts a transaction after the snapshot, whatever
// the others say.
func (snap *Snapshot) judge() {
	for _, p := range snap.parts {
		places := map[bus.TxnID]int{}
		for _, q := range p.undecided {
			v := bus.Vote{Txn: q.Txn, State: snap.answer(q.Token.Branch, q.Txn), Token: bus.FencingToken{Branch: q.Token.Branch}}
			if q.Txn.N == 0 {
				v = snap.judgePlain(p, q.Txn)
			}
			switch at, listed := places[q.Txn]; {
			case v.State == bus.Prepared:
			case !listed:
				places[q.Txn] = len(p.Exceptions)
				p.Exceptions = append(p.Exceptions, v)
			case v.State == bus.Running:
				p.Exceptions[at] = v
			}
		}
	}
	for _, p := range snap.parts {
		p.undecided, p.questions, p.answers = nil, nil, nil
	}
}

// judgePlain is for a plain-text transaction, whose participants nobody knows. One branch that had committed its name puts it
// before the snapshot.
func (snap *Snapshot) judgePlain(questioner *Part, id bus.TxnID) bus.Vote {
	v := bus.Vote{Txn: id, State: bus.Running}
	for _, p := range snap.parts {
		switch reported := snap.answer(p.Token.Branch, id); {
		case p == questioner:
		case reported == bus.Prepared:
			return bus.Vote{Txn: id, State: bus.Prepared}
		case reported == bus.Unknown:
			v.State, v.Token.Branch = bus.Unknown, p.Token.Branch
		}
	}
	return v
}
