package scheduler

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// readHistory performs a HISTORY. It first looks the key up, which waits for every commit of it that may have been acknowledged.
// Then it asks the feed, and is called again with the page.
func (x *Scheduler) readHistory(t *txn.Txn, op *bus.Op) (executor.Progress, *bus.Failure) {
	if page := t.Request.History; page != nil {
		t.Request.History = nil
		if page.Failure != nil {
			return executor.Failed, page.Failure
		}
		return endsIn(x.Exec.AddRead(op, bus.Value{Kind: bus.Changes, Text: page.Text}, &t.Reads))
	}
	changes := x.Streams.Changes.Feed
	if !changes.On() {
		return executor.Failed, changes.NoHistory()
	}
	var key executor.Reads
	if progress, f := x.performOnKeys(t, &bus.Op{Verb: bus.Lookup, Name: op.Name, ForUpdate: op.ForUpdate}, &key); progress != executor.Done {
		return progress, f
	}
	kind := key.Values[0].Kind
	if kind != bus.Account && kind != bus.Absent {
		return executor.Failed, &bus.Failure{Cause: bus.WrongKind, Branch: x.Proc.Name, Name: op.Name, Detail: "only an account has a history"}
	}
	query := feed.Query{Op: op, Open: kind == bus.Account, Next: changes.Next(), Done: func(text string, f *bus.Failure) {
		t.Request.History = &txn.HistoryPage{Text: text, Failure: f}
		x.resume(t)
	}}
	if t.Snapshot != nil {
		query.Next, query.Ahead = t.Snapshot.NextChange, lateChanges(t.Snapshot)
	}
	if f := changes.Read(query); f != nil {
		return executor.Failed, f
	}
	t.Suspend()
	return executor.Waiting, nil
}

// lateChanges returns the changes that are part of a snapshot although they were made after it, in order.
func lateChanges(s *snapshot.Snapshot) (runs []feed.Run) {
	for _, voter := range s.Included {
		if run := voter.(*txn.Txn).Changes; run.Count > 0 {
			runs = append(runs, run)
		}
	}
	slices.SortFunc(runs, func(a, b feed.Run) int { return cmp.Compare(a.First, b.First) })
	return runs
}

// readPosition performs a POSITION or a SCAN-EVENTS, which read where a snapshot stands among the changes or the events.
func (x *Scheduler) readPosition(t *txn.Txn, op *bus.Op) (executor.Progress, *bus.Failure) {
	if t.Snapshot == nil {
		return executor.Failed, x.Proc.Failure(bus.Invalid, "only a read-only transaction can "+op.Verb.String())
	}
	switch progress, f := x.afterSnapshotRead(t, t.Snapshot.AwaitAll(x.Proc.Now.Mono)); {
	case progress != executor.Done:
		return progress, f
	case op.Verb == bus.Position:
		return endsIn(x.Exec.AddRead(op, position(t.Snapshot, x.Streams.Changes.Feed), &t.Reads))
	}
	return endsIn(x.Exec.AddRead(op, unsentEvents(t.Snapshot, op), &t.Reads))
}

func position(s *snapshot.Snapshot, changes *feed.Feed) bus.Value {
	v := bus.NewChangePosition(int64(s.NextChange))
	for _, run := range lateChanges(s) {
		if run.First == changes.Bridge(uint64(v.NextChange())) {
			v.SetNextChange(int64(run.First + run.Count))
		} else {
			v.AddChangesAhead(bus.ChangeRun{First: int64(run.First), Count: int64(run.Count)})
		}
	}
	return v
}

func unsentEvents(s *snapshot.Snapshot, op *bus.Op) bus.Value {
	late := map[*outbox.EventBatch]bool{}
	for _, voter := range s.Included {
		late[voter.(*txn.Txn).Events] = true
	}
	from, _ := strconv.ParseUint(op.Text, 10, 64) // the first page has none
	rows, next := s.Events.Page(from, int(min(cmp.Or(op.Limit, limits.ScanPage), limits.ScanPage)), late)
	if next == 0 {
		return bus.Value{Kind: bus.LastPage, Rows: rows}
	}
	return bus.Value{Kind: bus.Page, Rows: rows, Text: strconv.FormatUint(next, 10)}
}
