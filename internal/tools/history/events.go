package history

import (
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
)

// Event is one that has been stored, or published by a branch in memory.
type Event struct {
	ID, Txn, Subject, Payload string
	Time                      int64 // on the clock of Txn.Call
}

// branch returns the one that its ID names.
func (e *Event) branch() string {
	_, rest, _ := strings.Cut(e.ID, ".")
	branch, _, _ := strings.Cut(rest, ".")
	return branch
}

// published is an event that a transaction has asked for.
type published struct {
	txn             *Txn
	branch, subject string // the branch is empty if any will do
	payload         string
}

// eventsOf returns a transaction's events, each on the branch of the operation before it, or else after it.
func eventsOf(t *Txn) (events []published) {
	var placed []int
	for i, op := range t.Ops {
		if op.Branch != "" && !op.Verb.Reserves() {
			placed = append(placed, i)
		}
	}
	for i, op := range t.Ops {
		if op.Verb != bus.Publish && op.Verb != bus.KeepEvent {
			continue
		}
		e := published{txn: t, subject: op.Name}
		_, e.payload, _ = safe.CutEvent(op.Text)
		for _, at := range placed {
			if at <= i || e.branch == "" {
				e.branch = t.Ops[at].Branch
			}
		}
		events = append(events, e)
	}
	return events
}

// mayHaveCommitted reports whether it may have committed, going by what its client was told.
func (t *Txn) mayHaveCommitted() bool { return t.State != bus.Aborted || t.mayBeItsOwnRepeat() }

// CheckEvents checks events, in the order that they were stored, against the transactions. No two operations may have one payload,
// unless one transaction is another try of the other. Whole reports whether a branch has lost no event, and sent all.
//
// Each event of a commit must be there once and no other may, and those of one branch must be in an order that real time allows.
func CheckEvents(txns []Txn, events []Event, whole func(branch string) bool) error {
	asked := map[string][]published{}
	for i := range txns {
		for _, e := range eventsOf(&txns[i]) {
			asked[e.payload] = append(asked[e.payload], e)
		}
	}
	places, ids := map[string][]int{}, map[string]string{}
	for i := range events {
		e := &events[i]
		possible := slices.DeleteFunc(slices.Clone(asked[e.Payload]), func(p published) bool {
			return !p.txn.mayHaveCommitted() || p.subject != e.Subject || p.branch != "" && p.branch != e.branch() || p.txn.Call > e.Time
		})
		if payload, seen := ids[e.ID]; seen && (payload != e.Payload || whole(e.branch())) {
			return fmt.Errorf("two events have the ID %s", e.ID)
		}
		ids[e.ID], places[e.Payload] = e.Payload, append(places[e.Payload], i)
		if len(possible) == 0 || len(places[e.Payload]) > len(possible) && whole(e.branch()) && !possible[0].txn.keyed() {
			return fmt.Errorf("no commit has published the event %+v, or not so often", *e)
		}
	}
	return checkOrder(txns, events, places, whole)
}

func checkOrder(txns []Txn, events []Event, places map[string][]int, whole func(string) bool) error {
	latestCall := make([]int64, len(events)) // of a transaction that is known to have the event at this place
	for i := range txns {
		t, previous := &txns[i], map[string]int{}
		for _, p := range eventsOf(t) {
			at := places[p.payload]
			switch {
			case t.State != bus.Committed || t.Revocable || !whole(p.branch):
			case len(at) == 0:
				return fmt.Errorf("the event %s is missing, of %s", p.payload, t)
			case len(at) == 1 && at[0] < previous[p.branch]:
				return fmt.Errorf("the events of one transaction are out of order: %s", t)
			case len(at) == 1:
				previous[p.branch], latestCall[at[0]] = at[0], t.Call
			}
		}
	}
	for i := range txns {
		t := &txns[i]
		for _, p := range eventsOf(t) {
			at := places[p.payload]
			if t.State != bus.Committed || t.Revocable || len(at) != 1 || latestCall[at[0]] == 0 {
				continue
			}
			for before := range at[0] {
				if latestCall[before] > t.Return && events[before].branch() == events[at[0]].branch() {
					return fmt.Errorf("the event %s is stored before %s, whose commit was acknowledged before the other began", events[before].Payload, p.payload)
				}
			}
		}
	}
	return nil
}

// DecideByEvents gives each transaction of unknown outcome the one that its events show, so that Check requires the keys to agree with it.
func DecideByEvents(txns []Txn, events []Event) error {
	stored, tries := map[string]bool{}, map[string]int{}
	for i := range events {
		stored[events[i].Payload] = true
	}
	for i := range txns {
		for _, p := range eventsOf(&txns[i]) {
			if txns[i].mayHaveCommitted() {
				tries[p.payload]++
			}
		}
	}
	for i := range txns {
		t := &txns[i]
		own := eventsOf(t)
		if t.State != bus.Unknown || len(own) == 0 || tries[own[0].payload] > 1 {
			continue
		}
		committed := stored[own[0].payload]
		if slices.ContainsFunc(own, func(p published) bool { return stored[p.payload] != committed }) {
			return fmt.Errorf("only some of the events have been stored, of %s", t)
		}
		t.State, t.Failure = bus.Aborted, &bus.Failure{Cause: bus.Canceled}
		if committed {
			t.State, t.Failure, t.ID, t.Return = bus.Committed, nil, bus.TxnID{}, math.MaxInt64/2
			t.Done, t.Values, t.partial = 0, nil, true
		}
	}
	return nil
}

// CheckUnsent checks what snapshots have listed as the events still to be stored. With those that had been stored by their end,
// they must have every event that was acknowledged before they began.
func CheckUnsent(txns []Txn, events []Event) error {
	// A plan that is sent again in another protocol may have lost an operation, and so have its events on another branch.
	type event struct{ branch, payload string }
	storedAt := map[event]int64{}
	for _, e := range slices.Backward(events) {
		storedAt[event{e.branch(), e.Payload}] = e.Time
	}
	for i := range txns {
		reader := &txns[i]
		for op, v := range reader.reads(bus.ScanEvents) {
			listed := map[string]bool{}
			for _, row := range v.Rows {
				_, payload, _ := safe.CutEvent(row.Text)
				if _, stored := storedAt[event{op.Branch, payload}]; !stored {
					return fmt.Errorf("a snapshot lists the event %s, which is never stored: %s", payload, reader)
				}
				listed[payload] = true
			}
			for j := range txns {
				for _, p := range eventsOf(&txns[j]) {
					due := p.branch == op.Branch && p.txn.State == bus.Committed && p.txn.Return < reader.Call
					if due && v.Kind == bus.LastPage && !listed[p.payload] && storedAt[event{p.branch, p.payload}] > reader.Return {
						return fmt.Errorf("a snapshot lacks the event %s, which was not stored yet: %s", p.payload, reader)
					}
				}
			}
		}
	}
	return nil
}

// reads yields the operations with a verb that have succeeded, and their values.
func (t *Txn) reads(verb bus.Verb) iter.Seq2[*bus.Op, *bus.Value] {
	return func(yield func(*bus.Op, *bus.Value) bool) {
		values := t.Values
		for i := range t.Ops {
			op := &t.Ops[i]
			if len(values) == 0 || !op.Verb.Reads() || i >= t.Done && t.State != bus.Committed {
				continue
			}
			if op.Verb == verb && !yield(op, &values[0]) {
				return
			}
			values = values[1:]
		}
	}
}

// CheckConflicts checks that two transactions which have written one text value have their events in that order, on any branch.
func CheckConflicts(feed []changes.Change, events []Event) error {
	places := map[string]map[string]int{}
	for i, e := range slices.Backward(events) {
		if places[e.Txn] == nil {
			places[e.Txn] = map[string]int{}
		}
		places[e.Txn][e.branch()] = i
	}
	latest := map[[2]string]int{}
	for _, c := range feed {
		if c.Kind != changes.Text || !strings.Contains(c.Txn, "@") { // the sender of plain text arranges its own votes
			continue
		}
		for _, branch := range slices.Sorted(maps.Keys(places[c.Txn])) {
			key, at := [2]string{c.Key, branch}, places[c.Txn][branch]
			if at < latest[key] {
				return fmt.Errorf("the event %s is stored before %s, whose transaction has written %s first", events[at].Payload, events[latest[key]].Payload, c.Key)
			}
			latest[key] = at
		}
	}
	return nil
}
