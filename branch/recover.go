package branch

import (
	"fmt"
	"maps"
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/pack"
)

// keysBytes is about how much one Keys record of a snapshot holds.
const keysBytes = 16 << 10

// Apply replays one record. It is part of journal.State.
func (p *participant) Apply(data []byte) error {
	rec, err := record.Read(&p.reader, data)
	if err != nil {
		return err
	}
	switch rec.Kind {
	case record.Keys:
		for i := range rec.Changes {
			p.applyChange(&rec.Changes[i])
		}
	case record.Forget:
		p.forgotten = max(p.forgotten, rec.Mark)
		for _, n := range rec.Numbers {
			p.dropReplayed(bus.TxnID{Coord: rec.Txn.Coord, N: n})
		}
	case record.Vote, record.Remembered:
		return p.restore(&rec)
	case record.Commit, record.Abort, record.GiveUp:
		t := p.find(rec.Txn)
		if t == nil || t.state != prepared {
			return fmt.Errorf("%s ends without a vote", rec.Txn)
		}
		switch rec.Kind {
		case record.Commit:
			p.commit(t)
		case record.GiveUp:
			p.giveUp(t)
		default:
			p.abort(t, bus.Aborted)
			p.dropReplayed(t.id)
		}
	}
	return nil
}

func (p *participant) dropReplayed(id bus.TxnID) {
	switch t := p.find(id); {
	case t == nil || t.holdsLocks():
	case t.peer == nil:
		delete(p.plain.byName, id.Coord)
	default:
		if delete(t.peer.txns, id.N); len(t.peer.txns) == 0 {
			delete(p.peers, id.Coord)
		}
	}
}

// restore brings back a transaction that has voted, with its locks, or one that has committed.
func (p *participant) restore(rec *record.Record) error {
	if old := p.find(rec.Txn); rec.Txn.Coord == "" || old != nil && old.holdsLocks() {
		return fmt.Errorf("%q votes twice, or has no name", rec.Txn)
	}
	t := newTxn(rec.Txn, nil, rec.Age)
	t.ref, t.pins, t.mark, t.values = rec.Ref, rec.Pins, rec.Mark, rec.Values
	if t.id.N == 0 {
		p.plain.byName[t.id.Coord] = t
	} else {
		t.peer = p.peer(t.id.Coord)
		t.peer.txns[t.id.N] = t
	}
	if rec.Kind == record.Remembered {
		if t.state = committed; t.peer == nil {
			p.plain.remember(t)
		}
		return nil
	}
	t.state = prepared
	p.undecided++
	for i := range rec.Changes {
		if err := p.restoreChange(t, &rec.Changes[i]); err != nil {
			return err
		}
	}
	if t.onePhase() {
		p.commit(t)
	}
	return nil
}

func (p *participant) restoreChange(t *txn, c *record.Change) error {
	a := t.access(c.Name)
	if c.Mode == 0 || !p.locks.TryAcquire(&a.claim, c.Mode) {
		return fmt.Errorf("%s votes with a lock on %q that it cannot have had", t.id, c.Name)
	}
	if c.Action == record.Hold {
		return nil
	}
	p.load(a).dirty = true
	switch {
	case a.stored != (c.Action == record.Add) && (a.stored || c.Mode == bus.Escrow):
		return fmt.Errorf("%s changes %q as the wrong kind of key", t.id, c.Name)
	case c.Mode == bus.Escrow:
		a.delta, a.peak = c.Amount, c.Peak
		p.reserve(a)
	case c.Action == record.Add:
		a.kind, a.amount = bus.Account, a.amount+c.Amount
	case c.Action == record.Put:
		a.kind, a.text = bus.Text, c.Text
	default:
		a.kind, a.amount, a.text = bus.Absent, c.Amount, c.Text
		a.peak = c.Peak
	}
	return nil
}

// freeze captures the state that the log so far adds up to, and returns it one record at a time: the
// keys, and then the transactions, whose changes apply to those keys.
func (p *participant) freeze() func() []byte {
	keys, txns, w := p.freezeKeys(), p.freezeTxns(), pack.NewWriter()
	return func() []byte {
		rec := &record.Record{Kind: record.Keys}
		for size := 0; size < min(keysBytes, p.cfg.SnapshotAfter/4+1); {
			c, ok := keys()
			if !ok {
				break
			}
			rec.Changes, size = append(rec.Changes, c), size+len(c.Name)+len(c.Text)+12
		}
		if len(rec.Changes) == 0 {
			if len(txns) == 0 {
				return nil
			}
			rec, txns = txns[0](), txns[1:]
		}
		w.Reset()
		rec.Write(w)
		return w.Data()
	}
}

func (p *participant) freezeKeys() func() (record.Change, bool) {
	accounts, texts, receipts := p.store.Accounts.Freeze(), p.store.Texts.Copy().Iter(), p.store.Receipts.Freeze()
	moreTexts := texts.First()
	return func() (c record.Change, ok bool) {
		if name, balance, ok := accounts.Next(); ok {
			return record.Change{Name: string(name), Action: record.Add, Amount: balance}, true
		}
		if moreTexts {
			c = record.Change{Name: texts.Key(), Action: record.Put, Text: texts.Value()}
			moreTexts = texts.Next()
			return c, true
		}
		if r := receipts(); r != nil {
			return record.Change{Name: oncePrefix + r.Key, Action: record.Receipt, Amount: r.Expires, Text: r.Digest}, true
		}
		return c, false
	}
}

// freezeTxns returns a maker of each transaction's record. A vote is captured now, since it will move
// on; a committed transaction no longer changes, and there may be very many.
func (p *participant) freezeTxns() []func() *record.Record {
	forgotten := &record.Record{Kind: record.Forget, Mark: p.forgotten}
	makers := []func() *record.Record{func() *record.Record { return forgotten }}
	txns := slices.DeleteFunc(slices.Clone(p.plain.committed), func(t *txn) bool { return p.find(t.id) != t })
	for _, name := range slices.Sorted(maps.Keys(p.plain.byName)) {
		if t := p.plain.byName[name]; t.hasVoted() {
			txns = append(txns, t)
		}
	}
	for _, c := range p.sortedPeers() {
		txns = append(txns, c.sorted(func(t *txn) bool { return t.hasVoted() || t.state == committed })...)
	}
	for _, t := range txns {
		if t.hasVoted() {
			vote := p.voteOf(t)
			makers = append(makers, func() *record.Record { return vote })
			if t.givenUp {
				makers = append(makers, func() *record.Record { return &record.Record{Kind: record.GiveUp, Txn: t.id} })
			}
			continue
		}
		makers = append(makers, func() *record.Record {
			return &record.Record{Kind: record.Remembered, Txn: t.id, Ref: t.ref, Mark: t.mark, Pins: t.pins, Values: t.values}
		})
	}
	return makers
}
