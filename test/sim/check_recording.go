package sim

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

// recording is every transaction of a seed as its client saw it, in the order of their beginnings.
type recording struct{ records []record }

// record is one of those. Client is nil for a transaction in plain text or JSON.
type record struct {
	*history.Txn
	client *Txn
}

func (r *recording) add(t *history.Txn, client *Txn) {
	t.Client = len(r.records)
	r.records = append(r.records, record{t, client})
}

// addCommit records a transaction that had committed before the world began.
func (r *recording) addCommit(ops []bus.Op) {
	r.add(&history.Txn{Ops: ops, Done: len(ops), State: bus.Committed}, nil)
}

func (r *recording) stats() (stats Stats) {
	for _, t := range r.records {
		switch t.State {
		case bus.Committed:
			stats.Committed++
		case bus.Aborted:
			stats.Aborted++
		default:
			stats.Unknown++
		}
	}
	return stats
}

// blockingClient runs whole transactions one at a time, and records them. Its calls run the world until they are done.
type blockingClient struct {
	client    *Client
	recording *recording
}

// start returns as soon as it has submitted the transaction.
func (c blockingClient) start(end bus.End, ops ...bus.Op) *Txn {
	t := c.client.Begin(0)
	c.recording.add(&t.Txn, t)
	t.Submit(end, ops...)
	return t
}

// run returns when the transaction has ended, or limit has passed.
func (c blockingClient) run(end bus.End, limit time.Duration, ops ...bus.Op) *Txn {
	t := c.start(end, ops...)
	c.client.world.RunUntil(limit, t.Ended)
	return t
}

// mustCommit retries a transaction until it commits, with all its values. It returns nil only if the world has failed.
func (c blockingClient) mustCommit(limit time.Duration, ops ...bus.Op) *Txn {
	w := c.client.world
	for deadline := w.now + limit; w.err == nil; w.RunFor(100 * time.Millisecond) {
		t := c.run(bus.EndCommit, deadline-w.now, ops...)
		switch {
		case t.State == bus.Committed && t.LacksValues():
			w.Failf("an audit's values are missing: %s", t)
		case t.State == bus.Committed:
			return t
		case w.now >= deadline:
			w.Failf("nothing is in the way of %s, and a transaction does not commit within %v: %s", c.client.Name, limit, t)
		}
	}
	return nil
}
