package branch

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// Every owner must derive the same changes from the log, so commits must apply in the order of their records. A sole
// participant's vote applies when it lands, by when other commits may have. So while the feed is on it gets a commit record too.

// lastStart is the highest number that changes can be made to go on from. It leaves room for more than a branch can make.
const lastStart = 1 << 62

// maxKeyBytes holds a name and its branch.
const maxKeyBytes = bus.MaxNameBytes + 64

// openFeed turns the feed on or off, and commits the sole votes that a former owner has left without their record.
func (p *participant) openFeed() {
	p.feed.Open(p.log.Log(), p.env.Rand)
	p.watchBooks()
	for _, t := range slices.Clone(p.voted.txns) {
		if t.onePhase() {
			p.commit(t)
		}
	}
	p.feed.Close()
	p.watchBooks()
	p.peers.history = p.feed.On()
}

func (p *participant) watchBooks() {
	switch {
	case !p.feed.On():
		p.exec.Witness = nil
	case p.exec.Witness == nil:
		p.exec.Witness = p.feed.Witness
	}
}

// noMetadata is only read.
var noMetadata record.Metadata

// metadata returns one that keeps no event in memory.
func (t *txn) metadata() *record.Metadata {
	switch {
	case t.extra == nil:
		return &noMetadata
	case len(t.extra.Events) > 0:
		return new(t.extra.Metadata)
	}
	return &t.extra.Metadata
}

func checkMetadata(a *bus.Metadata) error {
	if len(a.Others) > limits.Others || slices.ContainsFunc(a.Others, func(key string) bool { return len(key) > maxKeyBytes || !utf8.ValidString(key) }) {
		return errors.New("the transaction's other accounts are malformed")
	}
	return (&bus.Op{Verb: bus.Memo, Text: a.Memo}).Check()
}

// lateExtra is that of most sole votes while the feed is on. It is only read.
var lateExtra = record.Extra{Late: true}

// admitChanges returns why a transaction that is about to vote may not add its changes, or nil.
func (p *participant) admitChanges(t *txn) *bus.Failure {
	if !p.feed.On() {
		return nil
	}
	switch {
	case !t.onePhase():
	case t.extra == nil:
		t.extra = &lateExtra
	default:
		t.extra.Late = true
	}
	longest := -1
	for _, text := range t.writeSet.Written {
		longest = max(longest, len(text))
	}
	if longest < 0 || t.unrecorded() {
		return nil
	}
	if !p.feed.SurelyFits(longest) {
		if f := p.feed.Check(t.id, t.metadata(), t.writeSet.Written); f != nil {
			return f
		}
	}
	return p.feed.Admit(p.backlogLimit())
}

// owed returns about how much more a checkpoint may come to hold than the log does, with a transaction's commit: the changes that are
// not stored, beside the keys. One that makes no change owes nothing.
func (p *participant) owed(t *txn) int {
	size := 0
	for name, text := range t.writeSet.Written {
		size += len(name) + len(text)
	}
	switch {
	case size == 0:
		return 0
	case !p.feed.On(), t.unrecorded():
		return int(p.feed.Bytes)
	case p.exec.Growth(&t.writeSet) > 0 || p.feed.Trouble() != "":
		size += p.exec.Holds() * feed.HoldBytes // they must be able to expire while no change can be stored
	}
	return size + int(p.feed.Bytes)
}

// page is the answer to a HISTORY.
type page struct {
	text    string
	failure *bus.Failure
}

// readHistory first looks the key up, which waits for every commit of it that may have been acknowledged.
func (p *participant) readHistory(t *txn, op *bus.Op) (executor.Progress, *bus.Failure) {
	if read := t.page; read != nil {
		if t.page = nil; read.failure != nil {
			return executor.Failed, read.failure
		}
		return endsIn(p.exec.AddRead(op, bus.Value{Kind: bus.Changes, Text: read.text}, &t.reads))
	}
	if !p.feed.On() {
		return executor.Failed, p.feed.NoHistory()
	}
	var key executor.Reads
	if progress, f := p.performOnKeys(t, &bus.Op{Verb: bus.Lookup, Name: op.Name, ForUpdate: op.ForUpdate}, &key); progress != executor.Done {
		return progress, f
	}
	kind := key.Values[0].Kind
	if kind != bus.Account && kind != bus.Absent {
		return executor.Failed, &bus.Failure{Cause: bus.WrongKind, Branch: p.cfg.Name, Name: op.Name, Detail: "only an account has a history"}
	}
	query := feed.Query{Op: op, Open: kind == bus.Account, Next: p.feed.Next(), Done: func(text string, f *bus.Failure) {
		t.page = &page{text, f}
		p.goOn(t)
	}}
	if t.cut != nil {
		query.Next, query.Ahead = t.cut.NextChange, changesInside(t.cut)
	}
	if f := p.feed.Read(query); f != nil {
		return executor.Failed, f
	}
	t.suspended = true
	return executor.Waiting, nil
}

// changesInside returns the changes that are part of a cut although they were made after it, in order.
func changesInside(cut *snapshot.Snapshot) (runs []feed.Run) {
	for _, voter := range cut.Inside {
		if run := voter.(*txn).changes; run.Count > 0 {
			runs = append(runs, run)
		}
	}
	slices.SortFunc(runs, func(a, b feed.Run) int { return cmp.Compare(a.First, b.First) })
	return runs
}

// readPlace reads where a snapshot stands among the changes, or among the events.
func (p *participant) readPlace(t *txn, op *bus.Op) (executor.Progress, *bus.Failure) {
	if t.cut == nil {
		return executor.Failed, &bus.Failure{Cause: bus.Invalid, Branch: p.cfg.Name, Detail: "only a read-only transaction can " + op.Verb.String()}
	}
	switch progress, f := p.suspended.follow(t, t.cut.Complete(p.now.Mono)); {
	case progress != executor.Done:
		return progress, f
	case op.Verb == bus.Position:
		return endsIn(p.exec.AddRead(op, position(t.cut, p.feed), &t.reads))
	}
	return endsIn(p.exec.AddRead(op, unsentEvents(t.cut, op), &t.reads))
}

func position(cut *snapshot.Snapshot, changes *feed.Feed) bus.Value {
	v := bus.Value{Kind: bus.ChangePosition, Amount: int64(cut.NextChange)}
	for _, run := range changesInside(cut) {
		if run.First == changes.Bridge(uint64(v.Amount)) {
			v.Amount = int64(run.First + run.Count)
		} else {
			v.Rows = append(v.Rows, bus.Row{Amount: int64(run.First), Terms: bus.Terms{Held: int64(run.Count)}})
		}
	}
	return v
}

func unsentEvents(cut *snapshot.Snapshot, op *bus.Op) bus.Value {
	late := map[*outbox.EventBatch]bool{}
	for _, voter := range cut.Inside {
		late[voter.(*txn).eventBatch] = true
	}
	from, _ := strconv.ParseUint(op.Text, 10, 64) // the first page has none
	rows, next := cut.Events.Page(from, int(min(cmp.Or(op.Limit, limits.ScanPage), limits.ScanPage)), late)
	if next == 0 {
		return bus.Value{Kind: bus.LastPage, Rows: rows}
	}
	return bus.Value{Kind: bus.Page, Rows: rows, Text: strconv.FormatUint(next, 10)}
}
