// Package feed is a branch's changes: it numbers them in the order of the log, keeps them until their stream has them, and reads
// them back for statements and for watchers. In memory a bounded tail stands in for the stream. docs/relay.md has the reasoning.
//
// It knows nothing of locks or peers. It imports books, bus, changes, limits, node, pack, record, relay, stored and threshold.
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
	"github.com/txbus/txbus/internal/node"
)

// What a commit and a change count for towards the backlog, besides their text.
const commitBytes, changeBytes = 96, 96

// arenaChanges is how many changes share an allocation.
var arenaChanges = threshold.New("feed.arenaChanges", 256, 1, 3)

// BackPointers is where each open account's last stored change is: the sequence of its message, or zero.
type BackPointers interface {
	BackPointer(name string) uint64
	SetBackPointer(name string, link uint64) (open bool)
}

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

// commit is the changes of one transaction, or of one batch of expiries.
type commit struct {
	log, first uint64
	time       int64
	txn        bus.TxnID
	metadata   *record.Metadata // nil for expiries, which have nothing to do with each other
	changes    []executor.Outcome
	addedAt    time.Duration
}

func (c *commit) last() uint64 { return c.first + uint64(len(c.changes)) - 1 }

func (c *commit) bytes() int64 {
	size := commitBytes
	if c.metadata != nil {
		size += len(c.metadata.Memo)
		for _, key := range c.metadata.Others {
			size += len(key)
		}
	}
	for i := range c.changes {
		size += changeBytes + len(c.changes[i].Name) + len(c.changes[i].Text)
	}
	return int64(size)
}

// state is what the log has of the feed, besides the pending commits and the links.
type state struct {
	on  bool
	age time.Duration
	log uint64 // the identity under which changes are numbered
	numbers
	time int64 // of the next commit, in Unix microseconds
	// The changes up to stored are done with. The next message follows the stream's message at, on the branch's subject.
	stored, at uint64
	// reach is how far readers look. If the stream seems to end before it, that may be a stale answer.
	reach uint64
	// No put of a pending change has been conditional on a message beyond furthest, and none on any until the feed is placed.
	furthest uint64
	placed   bool
	sealer   sealer
}

// Feed is one branch's. Make one with New.
type Feed struct {
	relay.Backlog
	cfg   Config
	links BackPointers
	state

	pending []commit           // never changed in place, since a checkpoint shares it
	arena   []executor.Outcome // the changes of the commit under way
	closed  closed
	tail    tail
	strays  strays

	random    *rand.Rand // nil while the log is being replayed
	inherited bool       // the next number is a former owner's
	jumpLimit int

	sender
	readers
}

// New returns a Feed that is off.
func New(branch *relay.Branch, cfg Config, links BackPointers) *Feed {
	f := &Feed{
		Backlog: relay.Backlog{Branch: branch, What: "changes"}, cfg: cfg, links: links,
		closed: closed{byName: map[string]*closure{}},
	}
	f.watchers.feed = f
	f.Limit(0)
	return f
}

// Limit keeps what is remembered of closed accounts and of jumps to a part of a log's room, which is zero if it has no limit.
func (f *Feed) Limit(room int64) {
	f.closed.limit, f.jumpLimit = int64(f.Thresholds.Of(closedBytes)), f.Thresholds.Of(maxJumps)
	if room > 0 {
		f.closed.limit, f.jumpLimit = min(f.closed.limit, room/16), int(min(int64(f.jumpLimit), room/64/jumpBytes))
	}
	f.closed.trim()
	f.trim(f.jumpLimit, f.settled())
}

// On reports whether commits make changes.
func (f *Feed) On() bool { return f.on }

// Next returns the number of the next change, or zero while the feed is off.
func (f *Feed) Next() uint64 {
	if !f.on {
		return 0
	}
	return f.next
}

// Open begins the tenure of a log.
func (f *Feed) Open(log uint64, random *rand.Rand) {
	f.random, f.inherited, f.strays.countedTo = random, true, f.furthest
	f.logged, f.asked = f.newest(), f.newest()
	keeps := f.cfg.Age > 0 || f.cfg.Age == 0 && f.on
	if !keeps && !f.on && len(f.pending) == 0 {
		return
	}
	if f.Durable && f.sealer.key == "" {
		f.sealer = sealer{key: newKey(random), sealedFrom: f.next, unsealedTo: f.reach}
	}
	if keeps {
		f.age = cmp.Or(f.cfg.Age, f.age)
		f.begin(log)
	}
	f.Write(f.stateRecord())
}

// begin turns the feed on. Unless that goes on as it was, no position from before may be given out again.
func (f *Feed) begin(log uint64) {
	switch {
	case f.next == 0:
		f.restart(1) // so that the position 1 leads to the first change
		f.jump(true)
	case f.log != log:
		f.restart(unusedNumber(f.next, f.Now().Wall, f.random))
		f.inherited = false
	case !f.on:
		f.jump(false)
	}
	f.on, f.log = true, log
}

// jump goes on from a number that is this owner's alone.
func (f *Feed) jump(linked bool) {
	j := jump{from: f.next, to: unusedNumber(f.next, f.Now().Wall, f.random), linked: linked}
	f.numbers.add(j)
	f.inherited = false
	f.Write(listRecord(partJumps, []jump{j}, writeJump))
}

// shift gives the pending changes new numbers, from start on. Only log format 2 has done that.
func (f *Feed) shift(start uint64) {
	pending := f.pending
	f.pending, f.Count, f.Bytes = nil, 0, 0
	f.Renumber(start)
	for _, c := range pending {
		c.log, c.first = f.log, f.next
		f.next = c.last() + 1
		f.add(c)
	}
}

// Close turns the feed off, if this process is to keep no history. It follows Open, and the commits that a former owner has left.
func (f *Feed) Close() {
	if f.on && f.cfg.Age < 0 {
		f.Logger.Warn("history is turned off: statements and watchers end here", "branch", f.Name)
		f.on = false
		f.Write(f.stateRecord())
	}
}

// Renumber begins another history, whose numbers are at least start. It does nothing for zero. Its commit's record must follow.
func (f *Feed) Renumber(start uint64) {
	switch {
	case f.random == nil && start > f.next:
		f.restart(start)
	case f.random != nil && start != 0:
		floor, wall := f.next, f.Now().Wall
		if start > uint64(wall/1000) {
			floor = max(floor, start)
		}
		f.restart(max(start, unusedNumber(floor, wall, f.random)))
		f.inherited = false
		f.Write(f.stateRecord())
	}
}

// newest returns the number before the next.
func (f *Feed) newest() uint64 { return max(f.next, 1) - 1 }

// Tick gives the commits that follow their time. It comes before their records.
func (f *Feed) Tick() {
	if now := f.Now().Wall / 1000; f.on && now != f.time {
		f.time = now
		if f.Durable {
			f.Write(f.timeRecord())
		}
	}
}

// Witness is the books'. Commit must follow.
func (f *Feed) Witness(o executor.Outcome) {
	if o.Gone && o.Kind == bus.Account {
		f.closed.put(o.Name, f.link(o.Name))
	}
	if len(f.arena) == cap(f.arena) {
		f.arena = append(make([]executor.Outcome, 0, max(f.Thresholds.Of(arenaChanges), 2*len(f.arena))), f.arena...)
	}
	f.arena = append(f.arena, o)
}

// Commit numbers the changes that have been witnessed. Annex is nil for expiries. Their record must follow.
func (f *Feed) Commit(txn bus.TxnID, metadata *record.Metadata) Run {
	if f.inherited && len(f.arena) > 0 {
		f.jump(true)
	}
	run := Run{f.next, uint64(len(f.arena))}
	if run.Count > 0 {
		f.add(commit{log: f.log, first: f.next, time: f.time, txn: txn, metadata: metadata, changes: f.arena})
		f.next += run.Count
		if f.arena = f.arena[len(f.arena):]; run.Count > uint64(f.Thresholds.Of(arenaChanges)) {
			f.arena = nil
		}
	}
	return run
}

func (f *Feed) add(c commit) {
	c.addedAt = f.Now().Mono
	f.pending = append(f.pending, c)
	f.Bytes += c.bytes()
	f.Count += int(c.last() - min(max(f.stored, c.first-1), c.last()))
}

// advance notes that a message holds some changes, and drops them and any before them.
func (f *Feed) advance(span node.Span, at uint64) {
	before := f.stored
	for ; len(f.pending) > 0 && f.pending[0].log == span.Log; f.pending = f.pending[1:] {
		c := &f.pending[0]
		for seq := max(c.first, f.stored+1); seq <= min(c.last(), span.Last); seq++ {
			if change := &c.changes[seq-c.first]; change.Kind == bus.Account && seq >= span.First {
				f.setLink(change.Name, at)
			}
			f.stored = seq
			f.Count--
		}
		if c.last() > span.Last {
			break
		}
		f.Bytes -= c.bytes()
	}
	f.at, f.furthest = at, max(f.furthest, at)
	if f.stored != before { // a message from before says nothing of where the stream ends
		f.reach, f.furthest, f.shortUntil = at, at, 0
		f.sealer.unsealedTo = min(f.sealer.unsealedTo, at) // the stream may be a new one
	}
	if len(f.pending) == 0 {
		f.pending = nil
	}
}

// Describe adds the backlog to a report, unless there are no changes.
func (f *Feed) Describe(r *node.Report, limit int64) {
	var oldest time.Duration
	if len(f.pending) > 0 {
		oldest = f.pending[0].addedAt
	}
	if f.on || len(f.pending) > 0 {
		r.Changes = f.Backlog.Describe(r, limit, oldest, "")
	}
	f.strays.describe(f.Branch, r)
	if f.shortUntil != 0 {
		r.Warnings = append(r.Warnings, "the stream of its changes seems to have lost them")
	}
}
