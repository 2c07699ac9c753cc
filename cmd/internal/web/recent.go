package web

import (
	"context"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/tools/trace"
)

const (
	maxFollowed = 4096
	maxSteps    = 60
	maxRequests = 4096
	// The page lists the latest transactions, and also the latest that waited or were wounded, which under load would
	// otherwise never stay long enough to be seen.
	shownLatest, shownEventful = 20, 10
	maxEventful                = 256
	// An open transaction is listed once it is settleTime old. Under load the newest have all only just begun.
	settleTime = 200 * time.Millisecond
)

// txn is what has been seen of one attempt.
type txn struct {
	ID      string `json:"id"`
	Outcome string `json:"outcome"` // open, committed or aborted
	Cause   string `json:"cause"`
	Steps   []step `json:"steps"`
	Omitted int    `json:"omitted"` // steps beyond maxSteps
	Cycle   []wait `json:"cycle"`   // the deadlock that it was the victim of

	began    time.Time
	eventful bool // it has waited for a lock, or been wounded
	unvoted  int  // branches that have yet to confirm a transaction that only read
}

type step struct {
	Millis float64    `json:"ms"`
	From   string     `json:"from"`
	To     string     `json:"to"`
	Text   string     `json:"text"`
	Tone   trace.Tone `json:"tone"`
	Asks   bool       `json:"asks"` // it brings operations to a branch

	// bare finds the keys in Text that lack their branch, unless it is nil. Few steps are ever shown, so it is put off until then.
	bare   *regexp.Regexp
	branch string
}

func stepOf(e *trace.Event, began time.Time) step {
	s := step{Millis: float64(e.Time.Sub(began).Microseconds()) / 1000, From: e.From, To: e.To, Text: e.Content, Tone: e.Tone()}
	switch {
	case e.Kind == bus.KindExecute.String() && len(e.Keys) > 0:
		s.Asks, s.bare, s.branch = true, operations(), e.To
	case e.Kind == trace.KindText && len(e.Keys) > 0:
		s.Asks, s.bare, s.branch = true, plainText(), e.To
	case e.Kind == bus.KindResult.String():
		s.bare, s.branch = holds(), e.From
	}
	return s
}

type wait struct {
	Waiter  string `json:"waiter"`
	Blocker string `json:"blocker"`
	Key     string `json:"key"`
}

// recent gathers the messages between nodes by transaction.
type recent struct {
	mu       sync.Mutex
	byID     map[string]*txn
	order    []*txn
	eventful []*txn
	dropped  int
	// requests has the latest that came in JSON. Their transactions have no names yet.
	requests [maxRequests]*trace.Event
	refused  int
}

func newRecent() *recent { return &recent{byID: map[string]*txn{}} }

func (r *recent) follow(ctx context.Context, tap *trace.Tap) {
	for ok := true; ok; {
		var events []trace.Event
		var dropped int
		events, dropped, ok = tap.Next(ctx)
		r.mu.Lock()
		r.dropped += dropped
		for i := range events {
			r.take(&events[i])
		}
		r.mu.Unlock()
	}
}

func (r *recent) take(e *trace.Event) {
	switch {
	case e.Kind == trace.KindJSON && e.State == bus.Aborted:
		r.refused++
		e.Txn = "request " + strconv.Itoa(r.refused)
		r.add(e)
	case e.Kind == trace.KindJSON:
		r.requests[e.Ref.N%maxRequests] = new(*e) // a copy, or it would keep all of its batch
	case e.Kind == bus.KindRequest.String() || e.Kind == bus.KindCancel.String():
	case e.Named() && !e.IsHousekeeping():
		if request := r.requests[e.About.N%maxRequests]; r.byID[e.Txn] == nil && request != nil && e.About.N != 0 && request.Ref == e.About {
			request.Txn, request.To = e.Txn, e.From
			r.add(request)
		}
		r.add(e)
	}
}

func (r *recent) add(e *trace.Event) {
	t := r.byID[e.Txn]
	if t == nil {
		t = &txn{ID: e.Txn, Outcome: "open", began: e.Time}
		r.byID[e.Txn] = t
		r.order = append(r.order, t)
		if len(r.order) > maxFollowed {
			delete(r.byID, r.order[0].ID)
			r.order = r.order[1:]
		}
	}
	if len(t.Steps) < maxSteps {
		t.Steps = append(t.Steps, stepOf(e, t.began))
	} else {
		t.Omitted++
	}
	t.judge(e)
	if !t.eventful && (e.Tone() == trace.Wait || e.Kind == bus.KindWound.String()) {
		t.eventful = true
		r.eventful = append(r.eventful[max(len(r.eventful)+1-maxEventful, 0):], t)
	}
}

// judge works out the outcome from the messages between nodes, since a node need not be allowed to see a client's.
func (t *txn) judge(e *trace.Event) {
	if f := e.Failure; f != nil && f.Cause != 0 && t.Cause == "" {
		t.Cause = f.Cause.String()
		for _, edge := range f.Cycle {
			t.Cycle = append(t.Cycle, wait{edge.Waiter.String(), edge.Blocker.String(), safe.Text(edge.Branch + "." + edge.Name)})
		}
	}
	switch {
	case e.Kind == bus.KindCommit.String() || e.State == bus.Committed:
		t.Outcome, t.Cause = "committed", ""
	case e.Kind == bus.KindAbort.String():
		t.Outcome = "aborted"
	case e.Kind == trace.KindJSON && e.State == bus.Aborted:
		t.Outcome, t.Cause = "aborted", "refused"
	case e.Kind == trace.KindText:
		t.Outcome = "plain text"
	case strings.HasSuffix(e.Content, "PREPARE read-only"):
		t.unvoted++
	case e.State == bus.Prepared && t.unvoted > 0:
		t.unvoted--
		if t.unvoted == 0 {
			t.Outcome = "committed"
		}
	}
}

// shown returns a copy whose keys all have their branch.
func (t *txn) shown() *txn {
	c := *t // its cycle is only ever appended to
	c.Steps = slices.Clone(t.Steps)
	for i, s := range c.Steps {
		if s.bare != nil {
			c.Steps[i].Text = withBranch(s.Text, s.branch, s.bare)
		}
	}
	return &c
}

// latest returns copies of the transactions to show, newest first.
func (r *recent) latest(now time.Time) (txns []*txn, dropped int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	pick := func(from []*txn, n int) {
		for _, t := range slices.Backward(from) {
			if n == 0 {
				return
			}
			if t.Outcome == "open" && now.Sub(t.began) < settleTime {
				continue
			}
			if !slices.Contains(txns, t) {
				txns = append(txns, t)
			}
			n--
		}
	}
	pick(r.order, shownLatest)
	pick(r.eventful, shownEventful)
	for i, t := range txns {
		txns[i] = t.shown()
	}
	slices.SortFunc(txns, func(a, b *txn) int { return b.began.Compare(a.began) })
	return txns, r.dropped
}
