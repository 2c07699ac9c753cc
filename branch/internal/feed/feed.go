// Package feed is a branch's change feed. It numbers the changes in the order of the log, keeps them until their stream has them, and
// reads them back for statements and for watchers. In memory a bounded tail stands in for the stream. docs/internals/outbox.md has the reasoning,
// and package relay defines a put and a stray message. Each job has a type:
//
//   - numbering gives the changes their numbers
//   - queue holds those that are not stored yet, and encoder writes them as messages
//   - sender puts the messages, and finds out which are stored after a takeover or a timeout
//   - subject is what the branch knows of its subject in the stream, and signer tells its messages from any others
//   - backPointers leads from an account to the message with its last change
//   - reader gets messages from memory or from the stream
//   - statements answers HISTORY, and watchers those who follow the changes
//
// Feed puts them together, and keeps their state in the log.
//
// As in the JSON that users see, seq is the number of a change, and at is the stream sequence of a message. A history is one succession
// of commits: going back to a copy of the log begins another, and undoes the changes that were made since the copy.
//
// It knows nothing of locks or peers. It imports bus, changes, executor, limits, node, pack, record, relay, safe, threshold, valuecodec
// and nats.go.
package feed

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/nodereport"
)

// arenaChanges is how many changes share an allocation.
var arenaChanges = threshold.New("feed.arenaChanges", 256, 1, 3)

// Config is what a branch keeps.
type Config struct {
	// Age is zero to go on as the log has it, and negative to keep no history. What a former owner has left is sent regardless.
	Age time.Duration
	// TailBytes bounds the latest messages that are kept in memory.
	TailBytes int64
}

// Run is so many changes from a number on.
type Run struct{ First, Count uint64 }

// Has reports whether a change is among them.
func (r Run) Has(seq uint64) bool { return seq >= r.First && seq-r.First < r.Count }

// Feed is one branch's. Make one with New.
type Feed struct {
	*relay.Backlog
	branch *relay.Branch
	cfg    Config

	numbering *numbering
	queue     *queue
	subject   *subject
	state     loggedState // of those three
	pointers  *backPointers

	sender     *sender
	reader     *reader
	statements *statements
	watchers   *watchers

	arena []executor.Outcome // the changes of the commit under way
}

// New returns a Feed that is off.
func New(branch *relay.Branch, cfg Config, open BackPointers) *Feed {
	backlog := relay.NewBacklog(branch, "changes")
	n, sub := &numbering{branch: branch}, &subject{}
	pointers := &backPointers{open: open, closed: closedAccounts{byName: map[string]*closedAccount{}}}
	q := &queue{branch: branch, backlog: backlog, numbers: &n.numbers, pointers: pointers, encoder: encoder{branch: branch.Name}}
	r, state := &reader{branch: branch, subject: sub}, loggedState{n, q, sub}
	f := &Feed{
		Backlog: backlog, branch: branch, cfg: cfg, numbering: n, queue: q, subject: sub, state: state, pointers: pointers, reader: r,
		sender: &sender{
			branch: branch, backlog: backlog, numbering: n, queue: q, subject: sub, reader: r,
			logState: func() { branch.Write(state.record()) },
		},
		statements: &statements{branch: branch, backlog: backlog, numbering: n, queue: q, pointers: pointers, reader: r},
		watchers:   &watchers{branch: branch, backlog: backlog, numbering: n, queue: q, reader: r},
	}
	f.Limit(0)
	return f
}

// Limit keeps what is remembered of closed accounts and of gaps in the numbers to a part of a log's room, which is zero if it has no limit.
func (f *Feed) Limit(room int64) {
	closedLimit, gapLimit := int64(f.branch.Thresholds.Of(closedBytes)), f.branch.Thresholds.Of(maxGaps)
	if room > 0 {
		closedLimit, gapLimit = min(closedLimit, room/16), int(min(int64(gapLimit), room/64/gapBytes))
	}
	f.pointers.closed.limit = closedLimit
	f.pointers.closed.trim()
	f.numbering.trim(gapLimit, f.queue.settled())
}

// On reports whether commits make changes.
func (f *Feed) On() bool { return f.numbering.on }

// Next returns the number of the next change, or zero while the feed is off.
func (f *Feed) Next() uint64 {
	if !f.numbering.on {
		return 0
	}
	return f.numbering.next
}

// Bridge returns the number that stands for a position among the changes: its own, or the one after a gap in the numbers that begins
// there, if no commit is missing in that.
func (f *Feed) Bridge(position uint64) uint64 { return f.numbering.bridge(position) }

// Open begins the owner's term, once its log has been replayed.
func (f *Feed) Open(log uint64, random *rand.Rand) {
	n, sub := f.numbering, f.subject
	n.takeOver(random)
	f.sender.strays.countedTo = sub.furthest
	f.queue.logged, f.queue.awaited = n.newest(), n.newest()
	keeps := f.cfg.Age > 0 || f.cfg.Age == 0 && n.on
	if !keeps && !n.on && len(f.queue.pending) == 0 {
		return
	}
	if f.branch.Durable && sub.signer.key == "" {
		sub.signer = signer{key: newKey(random), signedFrom: n.next, unsignedTo: sub.readTo}
	}
	if keeps {
		n.age = cmp.Or(f.cfg.Age, n.age)
		n.turnOn(log)
	}
	f.branch.Write(f.state.record())
}

// Close turns the feed off, if this process is to keep no history. It follows Open, and the commits that a former owner has left.
func (f *Feed) Close() {
	if f.numbering.on && f.cfg.Age < 0 {
		f.branch.Logger.Warn("history is turned off: statements and watchers end here", "branch", f.branch.Name)
		f.numbering.on = false
		f.branch.Write(f.state.record())
	}
}

// Renumber begins another history, whose numbers are at least start. It does nothing for zero. Its commit's record must follow.
func (f *Feed) Renumber(start uint64) {
	if f.numbering.renumber(start) {
		f.branch.Write(f.state.record())
	}
}

// Tick gives the commits that follow their time. It comes before their records.
func (f *Feed) Tick() { f.numbering.tick() }

// Observe hears from the executor what a commit has made of one key. Commit must follow the last.
func (f *Feed) Observe(o executor.Outcome) {
	if o.Gone && o.Kind == bus.Account {
		f.pointers.closed.put(o.Name, f.pointers.get(o.Name))
	}
	if len(f.arena) == cap(f.arena) {
		f.arena = append(make([]executor.Outcome, 0, max(f.branch.Thresholds.Of(arenaChanges), 2*len(f.arena))), f.arena...)
	}
	f.arena = append(f.arena, o)
}

// Commit numbers the changes that have been observed. Metadata is nil for expiries. Their record must follow.
func (f *Feed) Commit(txn bus.TxnID, metadata *record.Metadata) Run {
	run := f.numbering.take(uint64(len(f.arena)))
	if run.Count == 0 {
		return run
	}
	f.queue.add(commit{log: f.numbering.log, first: run.First, time: f.numbering.time, txn: txn, metadata: metadata, changes: f.arena})
	f.arena = f.arena[len(f.arena):]
	if run.Count > uint64(f.branch.Thresholds.Of(arenaChanges)) {
		f.arena = nil
	}
	return run
}

// Flush goes on with the sending, and with the readers. It may write records, so the log must be flushed after it.
func (f *Feed) Flush() {
	if !f.numbering.on && len(f.queue.pending) == 0 {
		return
	}
	f.sender.flush(f.statements.anyWaiting())
	f.reader.tail.trim(f.cfg.TailBytes, f.numbering.age, f.branch.Now())
	f.statements.flush()
	f.watchers.flush()
}

// Wake returns when to call Flush again.
func (f *Feed) Wake() time.Duration {
	return min(f.sender.wake(f.statements.anyWaiting()), f.statements.wake(), f.watchers.wake())
}

// Drained reports whether waiting a moment would send no more.
func (f *Feed) Drained() bool { return len(f.queue.pending) == 0 || f.Trouble() != "" }

// Read starts on a statement, or returns why it cannot.
func (f *Feed) Read(q Query) *bus.Failure { return f.statements.start(q) }

// Watch answers a watcher's request, now or later. Unfit is why the branch cannot pass a read barrier just now, or "".
func (f *Feed) Watch(reply string, text []byte, unfit string) {
	f.watchers.onRequest(reply, text, unfit)
}

// NoHistory returns the failure of a read while the feed is off.
func (f *Feed) NoHistory() *bus.Failure { return noHistory(f.branch.Name) }

func noHistory(branch string) *bus.Failure {
	return &bus.Failure{Cause: bus.Invalid, Branch: branch, Detail: "branch " + branch + " keeps no history: start it with --history, such as --history 720h"}
}

// Describe adds the backlog to a report, unless there are no changes.
func (f *Feed) Describe(r *nodereport.Report, limit int64) {
	var oldest time.Duration
	if len(f.queue.pending) > 0 {
		oldest = f.queue.pending[0].addedAt
	}
	if f.numbering.on || len(f.queue.pending) > 0 {
		r.Changes = f.Backlog.Describe(r, limit, oldest, "")
	}
	f.sender.strays.describe(f.branch, r)
	if f.subject.lossDeadline != 0 {
		r.Warnings = append(r.Warnings, "the stream of its changes seems to have lost them")
	}
}
