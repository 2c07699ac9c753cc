package sim

import (
	"cmp"
	"reflect"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/tools/history"
)

// feedReader makes changes on one branch, and reads them back: from their stream, as a watcher, and in statements.
type feedReader struct {
	*World
	branch string
	caller *Caller
	commit func(ops ...bus.Op) []bus.Value

	// dropped is the last change that an episode has removed from the stream. The branch may store those up to it again.
	dropped uint64
	// clockWentBack tells that the branch's clock has gone back with its log, so that a later change may have a lower number.
	clockWentBack bool
}

// stored returns all that the stream has had of the branch. A change that it has dropped may have come again.
func (r *feedReader) stored() (feed []changes.Change) {
	all, err := r.JetStream.Changes(r.branch)
	for _, c := range all {
		again := len(feed) > 0 && c.Seq <= feed[len(feed)-1].Seq && slices.ContainsFunc(feed, func(old changes.Change) bool { return reflect.DeepEqual(old, c) })
		if !again || c.Seq > r.dropped {
			feed = append(feed, c)
		}
	}
	if err != nil {
		r.Failf("the changes of %s: %w", r.branch, err)
	}
	return feed
}

// awaitChange returns a key's last change, once it has one that is stored. No number may have been used twice by then.
func (r *feedReader) awaitChange(name string) (last changes.Change) {
	awaitOnBranch(r.World, r.branch, "the change of "+name+" is stored", func() bool {
		feed := r.stored()
		if r.clockWentBack {
			slices.SortStableFunc(feed, func(a, b changes.Change) int { return cmp.Compare(a.Seq, b.Seq) })
		}
		if err := history.CheckNumbers(feed); err != nil {
			r.Failf("the changes of %s: %w", r.branch, err)
		}
		for _, c := range feed {
			if c.Key == r.branch+"."+name {
				last = c
			}
		}
		return last.Seq != 0
	})
	return last
}

// deposit commits to each account in turn, and returns the changes once they are stored.
func (r *feedReader) deposit(names ...string) (made []changes.Change) {
	for _, name := range names {
		r.commit(bus.Op{Verb: bus.Deposit, Branch: r.branch, Name: name, Amount: 1})
	}
	for _, name := range names {
		made = append(made, r.awaitChange(name))
	}
	return made
}

// watch returns a watcher that has got all that it can.
func (r *feedReader) watch(from uint64) *Watcher {
	w := r.caller.StartWatcher(r.branch, from)
	awaitOnBranch(r.World, r.branch, "a watcher catches up", func() bool { return w.Err != nil || w.Idle > 0 })
	w.Stop()
	return w
}

// expectKeys fails the seed unless a watcher gets the changes of just these keys, besides the workload's that expire.
func (r *feedReader) expectKeys(from uint64, want ...string) {
	w := r.watch(from)
	var got []string
	for _, c := range w.Changes {
		if c.Txn != "expiry" {
			got = append(got, strings.TrimPrefix(c.Key, r.branch+"."))
		}
	}
	if w.Err != nil || !slices.Equal(got, want) {
		r.Failf("a watcher from %d gets %v and the error %v, and not %v", from, got, w.Err, want)
	}
}

// expectGone fails the seed unless a watcher is told that its position no longer exists.
func (r *feedReader) expectGone(from uint64) {
	if w := r.watch(from); w.Err == nil || w.Err.Code != changes.Gone || len(w.Changes) > 0 {
		r.Failf("a watcher from %d, which is of another history, gets %d changes and the error %v", from, len(w.Changes), w.Err)
	}
}

// statement reads an account's entries in short pages, newest first. Before is the number to begin below, or empty.
func (r *feedReader) statement(name, before string) (entries []changes.Change) {
	op := bus.Op{Verb: bus.History, Branch: r.branch, Name: name, Limit: 1 + r.Rand.Int64N(3), Text: before}
	for {
		values := r.commit(op)
		if r.err != nil {
			return nil
		}
		page := changes.ReadPage(values[0].Text)
		entries, op.Text = append(entries, page.Entries...), page.Next
		if page.Next == "" {
			return entries
		}
	}
}
