package branch

import (
	"maps"
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/internal/pack"
)

// keysBytes is about how much one Keys record of a checkpoint holds.
const keysBytes = 16 << 10

// freeze captures the state that the log so far adds up to, and returns it one record at a time: the
// keys, the events and changes that are not stored, and then the transactions, whose changes apply to those keys.
func (p *participant) freeze() func() []byte {
	keys, txns, w := p.books.Freeze(), p.freezeTxns(), pack.NewWriter()
	events, changes := p.outbox.Checkpoint(), p.feed.Checkpoint()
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
			rec = events()
		}
		if rec == nil {
			rec = changes()
		}
		if rec == nil {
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
	for _, c := range p.peers.sorted() {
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
			return &record.Record{Kind: record.Remembered, Txn: t.id, Ref: t.ref, Mark: t.mark, Pins: t.pins, Values: t.reads.Values}
		})
	}
	return makers
}
