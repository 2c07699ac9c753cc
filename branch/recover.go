package branch

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
)

// recovery is the journal.State that replays a log into a participant, before that has a log to write to.
type recovery struct {
	p      *participant
	reader pack.Reader
	clock  int64 // of the entry that is being replayed; zero in format 1
}

func (r *recovery) Reset() { r.p.reset() }

func (r *recovery) Advance(clock int64) {
	r.clock = clock
	r.p.exec.Advance(clock)
	r.p.exec.ExpireIdempotencyKeys(math.MaxInt)
}

func (r *recovery) Apply(data []byte) error {
	p := r.p
	rec, err := record.Read(&r.reader, data)
	if err != nil {
		return err
	}
	switch rec.Kind {
	case record.Outbox:
		r.reader.Reset([]byte(rec.Data))
		p.outbox.Apply(&r.reader)
		return r.reader.End()
	case record.Feed:
		r.reader.Reset([]byte(rec.Data))
		p.feed.Apply(&r.reader)
		p.watchBooks()
		return r.reader.End()
	case record.Expired:
		for i := range rec.Changes {
			p.exec.Redo(&rec.Changes[i])
		}
		p.feed.Commit(expiryID, nil)
	case record.Keys:
		if len(p.voted.txns) > 0 {
			return errors.New("a checkpoint's keys follow a vote")
		}
		for i := range rec.Changes {
			if err := p.exec.Apply(&rec.Changes[i]); err != nil {
				return err
			}
		}
	case record.Forget:
		p.forgotten = max(p.forgotten, rec.LogIndex)
		for _, n := range rec.Numbers {
			r.drop(bus.TxnID{Coord: rec.Txn.Coord, N: n})
		}
	case record.Overflowed:
		p.plain.overflowed = true
	case record.Opened, record.Vote, record.Remembered:
		return r.restore(&rec)
	case record.Commit, record.Abort, record.GiveUp:
		t := p.find(rec.Txn)
		if t == nil || t.state != prepared {
			return fmt.Errorf("%s ends without a vote", rec.Txn)
		}
		switch rec.Kind {
		case record.Commit:
			p.apply(t, cmp.Or(rec.Clock, r.clock, executor.Untimed)) // its entry was made after it
		case record.GiveUp:
			p.giveUp(t)
		default:
			p.abort(t, bus.Aborted)
			r.drop(t.id)
		}
	}
	return nil
}

func (r *recovery) drop(id bus.TxnID) {
	p := r.p
	switch t := p.find(id); {
	case t == nil || t.holdsLocks():
	case t.peer == nil:
		delete(p.plain.byName, id.Coord)
	default:
		t.peer.txns.Delete(id.N)
		if t.peer.txns.Len() == 0 {
			p.peers.drop(id.Coord)
		}
	}
}

// restore brings back a transaction that has voted, with its locks, or one that has committed, or the name of one in plain text.
func (r *recovery) restore(rec *record.Record) error {
	p := r.p
	if old := p.find(rec.Txn); rec.Txn.Coord == "" || old != nil && old.holdsLocks() {
		return fmt.Errorf("%q votes twice, or has no name", rec.Txn)
	}
	if rec.Kind == record.Opened {
		p.plain.replayOpening(rec)
		return nil
	}
	var t *txn
	if id := rec.Txn; id.N == 0 {
		t = p.newTxn(id, nil, rec.Age)
		t.replayed = true
		p.plain.byName[id.Coord] = t
	} else {
		t = p.newTxn(id, p.peers.get(id.Coord), rec.Age)
		t.peer.txns.Set(id.N, t)
	}
	t.ref, t.tokens, t.logIndex, t.reads.Values = rec.Ref, rec.Tokens, rec.LogIndex, rec.Values
	if rec.Kind == record.Remembered {
		t.state = committed
		if t.peer == nil {
			p.plain.remember(t)
		}
		return nil
	}
	t.state, t.extra = prepared, rec.Extra
	p.addVote(t)
	for i := range rec.Changes {
		if err := p.exec.Restore(&t.writeSet, &rec.Changes[i]); err != nil {
			return fmt.Errorf("%s %w", t.id, err)
		}
	}
	if !t.late() {
		p.apply(t, executor.Untimed) // it committed when its entry was stored, which only the next one tells
	}
	return nil
}
