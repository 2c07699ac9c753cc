package feed

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
)

const (
	defaultEntries = 20
	// storeTime is how long a statement waits for its account's last change to be stored.
	storeTime = 10 * time.Second
)

// maxPassed is how many messages a statement reads that have only changes after its page.
var maxPassed = threshold.New("feed.maxPassed", 4096, 0, 1)

// Query asks for a page of an account's history.
type Query struct {
	Op *bus.Op
	// Open tells that the account is. If not, it must have had a change.
	Open bool
	// It begins with the last change before the number Next, or in Ahead. From there on it passes over none.
	Next  uint64
	Ahead []Run
	// Done gets a changes.Page, or why there is none. It is never called from Read itself.
	Done func(page string, f *bus.Failure)
}

type statement struct {
	Query
	changes.Cursor
	needs uint64 // the change that must be stored first
	until time.Duration

	needle          []byte
	page            []byte
	entries, passed int
	known           bool // the account has had a change
	begun           bool // this page has an entry, or follows one
}

// Read starts on a statement, or returns why it cannot.
func (f *Feed) Read(q Query) *bus.Failure {
	cursor, err := changes.ParseCursor(q.Op.Text)
	switch {
	case err != nil:
		return &bus.Failure{Cause: bus.Invalid, Detail: err.Error()}
	case cursor.At != 0 && !f.has(cursor.Before):
		return &bus.Failure{Cause: bus.Invalid, Branch: f.Name, Detail: fmt.Sprintf(
			"the page before ended at change %d, which is not of the history that branch %s has now: begin the statement again", cursor.Before, f.Name)}
	case f.statements == f.Thresholds.Of(maxReaders):
		return &bus.Failure{Cause: bus.Busy, Branch: f.Name, Detail: fmt.Sprintf("branch %s is reading %d statements already", f.Name, f.statements)}
	}
	f.statements++
	s := &statement{Query: q, Cursor: cursor, until: f.Now().Mono + storeTime, page: []byte(`{"entries":[`)}
	if s.begun = cursor.At != 0; !s.begun {
		s.needs = f.lastPending(q.Op.Name)
	}
	if s.needs > f.logged && f.Durable {
		f.Sync(func() {}) // the log is in no hurry otherwise
	}
	f.waiting, f.fresh = append(f.waiting, s), true
	return nil
}

// lastPending returns the number of an account's last change that is not stored, or zero.
func (f *Feed) lastPending(name string) uint64 {
	for i := len(f.pending) - 1; i >= 0; i-- {
		c := &f.pending[i]
		for j := len(c.changes) - 1; j >= 0; j-- {
			if c.changes[j].Name == name {
				return c.first + uint64(j)
			}
		}
	}
	return 0
}

func (f *Feed) reviewStatements() {
	waiting := f.waiting
	f.waiting, f.fresh = nil, false
	var left []*statement
	for _, s := range waiting {
		switch trouble := f.Trouble(); {
		case s.needs <= f.settled():
			s.needle = append(append(appendKey([]byte(keyField), f.Name, s.Op.Name), kindField...), changes.Account...)
			s.At = cmp.Or(s.At, f.link(s.Op.Name))
			f.follow(s)
		case trouble != "" || f.Now().Mono >= s.until:
			f.finish(s, node.Unavailable(f.Name, "the account's last changes are not stored yet: "+cmp.Or(trouble, "there is a backlog")))
		default:
			left = append(left, s)
		}
	}
	f.waiting = append(left, f.waiting...)
}

// follow reads the message that a statement has come to.
func (f *Feed) follow(s *statement) {
	if s.At == 0 {
		f.finish(s, nil)
		return
	}
	f.fetch(s.At, true, func(m *message, err error) {
		switch {
		case err != nil:
			f.finish(s, node.Unavailable(f.Name, "its changes cannot be read: "+err.Error()))
		case m == nil || m.at != s.At || !f.sealer.owns(m, f.log): // it is older than what is kept
			s.At = 0
			f.finish(s, nil)
		case f.take(s, m):
			f.finish(s, nil)
		case s.passed > f.Thresholds.Of(maxPassed):
			f.finish(s, &bus.Failure{Cause: bus.TooLarge, Branch: f.Name, Name: s.Op.Name,
				Detail: "it has had too many changes since: go there page by page, or read a new snapshot"})
		default:
			f.follow(s)
		}
	})
}

// take adds a message's entries to the page, moves the cursor on, and reports whether the page is full.
func (f *Feed) take(s *statement, m *message) (full bool) {
	lines := slices.Collect(linesWith(m.data, s.needle))
	if s.At = 0; len(lines) > 0 && numberAfter(lines[0], prevField) < m.at {
		s.At = numberAfter(lines[0], prevField)
	}
	limit, before := int(cmp.Or(s.Op.Limit, defaultEntries)), s.entries
	for _, line := range slices.Backward(lines) {
		seq := numberAfter(line, seqField)
		later := !s.begun && seq >= s.Next && !slices.ContainsFunc(s.Ahead, func(r Run) bool { return r.Has(seq) })
		switch {
		case seq < max(f.start, f.oldest): // commits may be missing after it
			s.At = 0
			return false
		case !f.has(seq): // it is undone
		case later:
		case s.Before != 0 && seq >= s.Before:
			s.known = true
		case s.entries == limit:
			s.At = m.at
		default:
			if s.entries++; s.entries > 1 {
				s.page = append(s.page, ',')
			}
			s.page, s.Before, s.known, s.begun = appendUnlinked(s.page, line), seq, true, true
		}
	}
	if s.entries == before {
		s.passed++
	}
	return s.entries == limit
}

func (f *Feed) finish(s *statement, why *bus.Failure) {
	f.statements--
	switch s.page = append(s.page, ']'); {
	case why != nil:
		s.Done("", why)
	case !s.Open && !s.known && s.Op.Text == "":
		s.Done("", &bus.Failure{Cause: bus.NotFound, Branch: f.Name, Name: s.Op.Name})
	case s.At != 0:
		s.Done(string(fmt.Appendf(s.page, `,"next":"%s"}`, s.Cursor)), nil)
	default:
		s.Done(string(s.page)+"}", nil)
	}
}
