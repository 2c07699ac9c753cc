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
	began     time.Duration // when MARK or RESUME was first sent
	sentAgain node.Timer
}

// Part is a cut at one branch.
type Part struct {
	// Token is the owner that has the cut, unless there is a Failure.
	Token   bus.FencingToken
	Failure *bus.Failure
	// Exceptions must go with each reader's first request, until one has been carried out. They are the votes noted there that
	// are not known to be part of the cut.
	Exceptions []bus.Vote

	link    *cluster.Link
	marked  bool // it was sent a MARK
	pending bool
	missed  bool // its Failure may pass at the next try

	noted     []bus.Vote // its questions
	questions []bus.Vote // those to it
	answers   map[bus.TxnID]bus.Standing
}

// Part returns the cut at a branch, or nil for one that was not known.
func (c *Snapshot) Part(branch string) *Part {
	at, found := slices.BinarySearchFunc(c.parts, branch, func(p *Part, branch string) int { return strings.Compare(p.Token.Branch, branch) })
	if !found {
		return nil
	}
	return c.parts[at]
}

// Has reports whether the cut can be read at a branch.
func (c *Snapshot) Has(branch string) bool {
	p := c.Part(branch)
	return p != nil && p.Failure == nil
}

func (p *Part) miss(why *bus.Failure) { p.Failure, p.missed, p.pending = why, true, false }

func tooLate(branch string) *bus.Failure {
	return node.Unavailable(branch, "it did not answer in time when the snapshot began")
}

// dealQuestions passes each branch's questions on to those that can answer them.
func (c *Snapshot) dealQuestions() {
	for _, asker := range c.parts {
		for _, q := range asker.noted {
			for _, p := range c.parts {
				if p != asker && p.Failure == nil && (q.Txn.N == 0 || q.Token.Branch == p.Token.Branch) {
					p.questions = append(p.questions, q)
				}
			}
		}
	}
}

// answer returns what a branch has said of a transaction.
func (c *Snapshot) answer(branch string, id bus.TxnID) bus.Standing {
	if c.Has(branch) {
		if standing, ok := c.Part(branch).answers[id]; ok && standing <= bus.Prepared {
			return standing
		}
	}
	return bus.Unknown
}

// judge works out each part's Exceptions. One participant that had not voted puts a transaction after the cut, whatever
// the others say.
func (c *Snapshot) judge() {
	for _, p := range c.parts {
		places := map[bus.TxnID]int{}
		for _, q := range p.noted {
			v := bus.Vote{Txn: q.Txn, Standing: c.answer(q.Token.Branch, q.Txn), Token: bus.FencingToken{Branch: q.Token.Branch}}
			if q.Txn.N == 0 {
				v = c.judgePlain(p, q.Txn)
			}
			switch at, listed := places[q.Txn]; {
			case v.Standing == bus.Prepared:
			case !listed:
				places[q.Txn] = len(p.Exceptions)
				p.Exceptions = append(p.Exceptions, v)
			case v.Standing == bus.Running:
				p.Exceptions[at] = v
			}
		}
	}
	for _, p := range c.parts {
		p.noted, p.questions, p.answers = nil, nil, nil
	}
}

// judgePlain is the other way round: one branch that had committed the name puts it before the cut.
func (c *Snapshot) judgePlain(asker *Part, id bus.TxnID) bus.Vote {
	v := bus.Vote{Txn: id, Standing: bus.Running}
	for _, p := range c.parts {
		switch standing := c.answer(p.Token.Branch, id); {
		case p == asker:
		case standing == bus.Prepared:
			return bus.Vote{Txn: id, Standing: bus.Prepared}
		case standing == bus.Unknown:
			v.Standing, v.Token.Branch = bus.Unknown, p.Token.Branch
		}
	}
	return v
}
