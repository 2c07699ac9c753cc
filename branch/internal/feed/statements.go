package feed

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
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

// maxSkipped is how many messages a statement reads that have only changes after its page.
var maxSkipped = threshold.New("feed.maxSkipped", 4096, 0, 1)

// Query asks for a page of an account's history, newest first.
type Query struct {
	Op *bus.Op
	// Open tells that the account exists. If not, it is found only if it has had a change.
	Open bool
	// The page begins with the account's last change that is before the number Next, or in Ahead. From there on it skips none.
	Next  uint64
	Ahead []Run
	// Done gets a changes.Page, or why there is none. It is never called from Read itself.
	Done func(page string, f *bus.Failure)
}

// statement is a Query under way.
type statement struct {
	Query
	changes.Cursor
	needs uint64        // the change that must be stored first
	until time.Duration // when it stops waiting for that

	needle  []byte // what the account's changes contain
	page    []byte
	entries int  // in the page
	skipped int  // messages that have added none
	known   bool // the account has had a change
	begun   bool // this page has an entry, or follows one
}

// statements reads the pages of accounts' histories, by following back pointers from message to message.
type statements struct {
	branch    *relay.Branch
	backlog   *relay.Backlog
	numbering *numbering
	queue     *queue
	pointers  *backPointers
	reader    *reader

	count   int          // under way
	waiting []*statement // for a change to be stored
	fresh   bool         // some of those have come since the last flush
}

func (all *statements) anyWaiting() bool { return len(all.waiting) > 0 }

// wake returns when to call flush again.
func (all *statements) wake() time.Duration {
	switch {
	case all.fresh:
		return 0
	case all.anyWaiting():
		return all.waiting[0].until
	}
	return node.Never
}

func (all *statements) start(q Query) *bus.Failure {
	cursor, err := changes.ParseCursor(q.Op.Text)
	switch {
	case err != nil:
		return &bus.Failure{Cause: bus.Invalid, Detail: err.Error()}
	case cursor.At != 0 && !all.numbering.has(cursor.Before):
		return &bus.Failure{Cause: bus.Invalid, Branch: all.branch.Name, Detail: fmt.Sprintf(
			"the page before ended at change %d, which is not of the history that branch %s has now: begin the statement again", cursor.Before, all.branch.Name)}
	case all.count == all.branch.Thresholds.Of(maxReaders):
		return &bus.Failure{Cause: bus.Busy, Branch: all.branch.Name, Detail: fmt.Sprintf("branch %s is reading %d statements already", all.branch.Name, all.count)}
	}
	all.count++
	s := &statement{Query: q, Cursor: cursor, until: all.branch.Now().Mono + storeTime, page: []byte(`{"entries":[`)}
	s.begun = cursor.At != 0
	if !s.begun {
		s.needs = all.queue.lastPending(q.Op.Name)
	}
	if s.needs > all.queue.logged && all.branch.Durable {
		all.branch.Sync(func() {}) // the log is in no hurry otherwise
	}
	all.waiting, all.fresh = append(all.waiting, s), true
	return nil
}

// flush starts reading for the statements whose changes are stored, and fails those that have waited too long.
func (all *statements) flush() {
	waiting := all.waiting
	all.waiting, all.fresh = nil, false
	var left []*statement
	for _, s := range waiting {
		switch trouble := all.backlog.Trouble(); {
		case s.needs <= all.queue.settled():
			s.needle = append(append(appendKey([]byte(keyField), all.branch.Name, s.Op.Name), kindField...), changes.Account...)
			s.At = cmp.Or(s.At, all.pointers.get(s.Op.Name))
			all.follow(s)
		case trouble != "" || all.branch.Now().Mono >= s.until:
			all.finish(s, node.Unavailable(all.branch.Name, "the account's last changes are not stored yet: "+cmp.Or(trouble, "there is a backlog")))
		default:
			left = append(left, s)
		}
	}
	all.waiting = append(left, all.waiting...)
}

// follow reads the message that a statement has come to.
func (all *statements) follow(s *statement) {
	if s.At == 0 {
		all.finish(s, nil)
		return
	}
	all.reader.fetch(s.At, true, func(m *message, err error) {
		switch {
		case err != nil:
			all.finish(s, node.Unavailable(all.branch.Name, "its changes cannot be read: "+err.Error()))
		case m == nil || m.at != s.At || !all.reader.owns(m, all.numbering.log): // it is older than what is kept
			s.At = 0
			all.finish(s, nil)
		case all.take(s, m):
			all.finish(s, nil)
		case s.skipped > all.branch.Thresholds.Of(maxSkipped):
			all.finish(s, &bus.Failure{Cause: bus.TooLarge, Branch: all.branch.Name, Name: s.Op.Name,
				Detail: "it has had too many changes since: go there page by page, or read a new snapshot"})
		default:
			all.follow(s)
		}
	})
}

// take adds a message's entries to the page, moves the cursor on, and reports whether the page is full.
func (all *statements) take(s *statement, m *message) (full bool) {
	lines := slices.Collect(linesWith(m.data, s.needle))
	s.At = 0
	if len(lines) > 0 && numberAfter(lines[0], prevField) < m.at {
		s.At = numberAfter(lines[0], prevField)
	}
	limit, before := int(cmp.Or(s.Op.Limit, defaultEntries)), s.entries
	for _, line := range slices.Backward(lines) {
		seq := numberAfter(line, seqField)
		later := !s.begun && seq >= s.Next && !slices.ContainsFunc(s.Ahead, func(r Run) bool { return r.Has(seq) })
		switch {
		case seq < max(all.numbering.start, all.numbering.oldest): // commits may be missing after it
			s.At = 0
			return false
		case !all.numbering.has(seq): // it is undone
		case later:
		case s.Before != 0 && seq >= s.Before:
			s.known = true
		case s.entries == limit:
			s.At = m.at
		default:
			s.entries++
			if s.entries > 1 {
				s.page = append(s.page, ',')
			}
			s.page, s.Before, s.known, s.begun = appendForStatement(s.page, line), seq, true, true
		}
	}
	if s.entries == before {
		s.skipped++
	}
	return s.entries == limit
}

func (all *statements) finish(s *statement, why *bus.Failure) {
	all.count--
	s.page = append(s.page, ']')
	switch {
	case why != nil:
		s.Done("", why)
	case !s.Open && !s.known && s.Op.Text == "":
		s.Done("", &bus.Failure{Cause: bus.NotFound, Branch: all.branch.Name, Name: s.Op.Name})
	case s.At != 0:
		s.Done(string(fmt.Appendf(s.page, `,"next":"%s"}`, s.Cursor)), nil)
	default:
		s.Done(string(s.page)+"}", nil)
	}
}
