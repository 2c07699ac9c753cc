package branch

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
)

// keysBytes is about how much one Keys record of a checkpoint holds.
var keysBytes = threshold.New("branch.keysBytes", 16<<10, 1, 40)

// freeze captures the state that the log so far adds up to, and returns it one record at a time: the
// keys, the events and changes that are not stored, and then the transactions, whose changes apply to those keys.
func (p *participant) freeze() func() []byte {
	keys, txns, w := p.exec.Freeze(), p.freezeTxns(), pack.NewWriter()
	events, changes := p.outbox.Checkpoint(), p.feed.Checkpoint()
	return func() []byte {
		rec := &record.Record{Kind: record.Keys}
		for size := 0; size < min(p.env.Thresholds.Of(keysBytes), p.cfg.SnapshotAfter/4+1); {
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
			rec = txns()
		}
		if rec == nil {
			return nil
		}
		w.Reset()
		rec.Write(w)
		return w.Data()
	}
}

// freezeTxns returns a function that gives the transactions' records, and then nil. They are captured now: a vote will move
// on, and a commit's memory may be used again.
func (p *participant) freezeTxns() func() *record.Record {
	txns := slices.DeleteFunc(slices.Clone(p.plain.committed), func(t *txn) bool { return p.find(t.id) != t })
	txns = append(txns, p.plain.uncommitted()...)
	for _, c := range p.peers.sorted() {
		txns = append(txns, c.sorted(func(t *txn) bool { return t.hasVoted() || t.state == committed })...)
	}
	frozen := append(make([]frozenTxn, 0, len(txns)+1), frozenTxn{whole: &record.Record{Kind: record.Forget, LogIndex: p.forgotten}})
	if p.plain.overflowed {
		frozen = append(frozen, frozenTxn{whole: &record.Record{Kind: record.Overflowed}})
	}
	for _, t := range txns {
		switch {
		case t.state == committed:
			frozen = append(frozen, frozenTxn{id: t.id, ref: t.ref, logIndex: t.logIndex, tokens: t.tokens, values: t.reads.Values})
		case !t.hasVoted():
			frozen = append(frozen, frozenTxn{whole: openingOf(t)})
		case t.givenUp:
			frozen = append(frozen, frozenTxn{whole: new(p.voteOf(t, nil))}, frozenTxn{whole: &record.Record{Kind: record.GiveUp, Txn: t.id}})
		default:
			frozen = append(frozen, frozenTxn{whole: new(p.voteOf(t, nil))})
		}
	}
	return func() *record.Record {
		if len(frozen) == 0 {
			return nil
		}
		t := &frozen[0]
		frozen = frozen[1:]
		if t.whole != nil {
			return t.whole
		}
		return &record.Record{Kind: record.Remembered, Txn: t.id, Ref: t.ref, LogIndex: t.logIndex, Tokens: t.tokens, Values: t.values}
	}
}

// frozenTxn is a whole record, or else the little that is remembered of a commit. There may be very many of those.
type frozenTxn struct {
	whole    *record.Record
	id       bus.TxnID
	ref      bus.Ref
	logIndex uint64
	tokens   []bus.FencingToken
	values   []bus.Value
}
