package hot

import (
	"container/heap"
	"strings"
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/nodereport"
)

// summary is the costliest names of one period, in two tiers.
//
// The candidates are a Space-Saving summary: a new name takes the place of the one that can have cost least, and is
// presumed to have cost as much. So a name with more than a maxCandidates-th of all the cost is there, whenever it
// began, and no name's cost is short by more than that share.
//
// That alone would let a long enough stream of names that each wait once push out any other. So the leaders, which have
// been seen to cost most, give way only to a name that has been seen to cost more.
type summary struct {
	byName     map[string]*entry
	leaders    tier // ranked by the cost that was seen
	candidates tier // ranked by that and the cost that may have been missed
	// dropped is the most that a name without an entry can have cost.
	dropped time.Duration
}

type entry struct {
	seen   nodereport.Contended // since it was made
	missed time.Duration        // the most that the name can have cost before
	leads  bool
	index  int // in its tier
}

func (e *entry) rank() time.Duration {
	if e.leads {
		return e.seen.Cost()
	}
	return e.seen.Cost() + e.missed
}

func (s *summary) add(c nodereport.Contended, thresholds threshold.Set) {
	e := s.byName[c.Name]
	if e == nil {
		e = s.admit(c.Name, thresholds.Of(maxCandidates))
	}
	e.seen = plus(e.seen, c)
	switch full := len(s.leaders) == thresholds.Of(maxLeaders); {
	case e.leads:
		heap.Fix(&s.leaders, e.index)
	case !full || e.seen.Cost() > s.leaders[0].rank():
		s.promote(e, full)
	default:
		heap.Fix(&s.candidates, e.index)
	}
}

// admit makes a name one of the candidates, of which there is room for so many.
func (s *summary) admit(name string, room int) *entry {
	if s.byName == nil {
		s.byName = map[string]*entry{}
	}
	var e *entry
	if len(s.candidates) < room {
		e = &entry{}
	} else {
		e = s.candidates.remove(0)
		s.dropped = max(s.dropped, e.rank())
		delete(s.byName, e.seen.Name)
	}
	name = strings.Clone(name) // it may be part of a large message
	*e = entry{seen: nodereport.Contended{Name: name}, missed: s.dropped}
	s.byName[name] = e
	heap.Push(&s.candidates, e)
	return e
}

// promote makes a candidate a leader, in exchange for the least of those if their tier is full.
func (s *summary) promote(e *entry, full bool) {
	s.candidates.remove(e.index)
	if full {
		least := s.leaders.remove(0)
		least.leads = false
		heap.Push(&s.candidates, least)
	}
	e.leads = true
	heap.Push(&s.leaders, e)
}

// tier is a heap.Interface with the lowest rank first.
type tier []*entry

func (t *tier) remove(index int) *entry {
	e := (*t)[index]
	heap.Remove(t, index)
	return e
}

func (t *tier) Len() int           { return len(*t) }
func (t *tier) Less(i, j int) bool { return (*t)[i].rank() < (*t)[j].rank() }

func (t *tier) Swap(i, j int) {
	all := *t
	all[i], all[j] = all[j], all[i]
	all[i].index, all[j].index = i, j
}

func (t *tier) Push(x any) {
	e, _ := x.(*entry) // nothing else is pushed
	e.index = len(*t)
	*t = append(*t, e)
}

func (t *tier) Pop() any {
	last := len(*t) - 1
	e := (*t)[last]
	*t = (*t)[:last]
	return e
}
