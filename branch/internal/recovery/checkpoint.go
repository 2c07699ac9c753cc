package recovery

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
)

// keysBytes is about how much one Keys record of a checkpoint holds.
var keysBytes = threshold.New("branch.keysBytes", 16<<10, 1, 40)

// changeOverhead is about what a key takes in such a record, besides its Bytes.
const changeOverhead = 12

// Checkpoint captures the state that the log so far adds up to, and returns it one record at a time and then nil. First come the keys,
// in records of about maxBytes at most, then the events and changes that are not stored, and then the transactions, whose changes
// apply to those keys.
func (s *State) Checkpoint(maxBytes int) func() []byte {
	keys, txns := s.captureKeys(maxBytes), s.captureTxns()
	parts := []func() *record.Record{keys, s.Streams.Events.Outbox.Checkpoint(), s.Streams.Changes.Feed.Checkpoint(), txns.next}
	w := pack.NewWriter()
	return func() []byte {
		for ; len(parts) > 0; parts = parts[1:] {
			if rec := parts[0](); rec != nil {
				w.Reset()
				rec.Write(w)
				return w.Data()
			}
		}
		return nil
	}
}

func (s *State) captureKeys(maxBytes int) func() *record.Record {
	next := s.Exec.Freeze()
	return func() *record.Record {
		var changes []executor.Change
		for size := 0; size < min(s.Proc.Thresholds.Of(keysBytes), maxBytes); {
			c, ok := next()
			if !ok {
				break
			}
			changes, size = append(changes, c), size+c.Bytes()+changeOverhead
		}
		if len(changes) == 0 {
			return nil
		}
		return &record.Record{Kind: record.Keys, Changes: changes}
	}
}

func (s *State) captureTxns() *Capture {
	c := &Capture{voter: s.Voter}
	c.AddRecord(&record.Record{Kind: record.Forget, LogIndex: s.Txns.ForgottenUpTo})
	s.Named.Checkpoint(c)
	for _, coordinator := range s.Txns.Coordinators.Sorted() {
		c.items = slices.Grow(c.items, coordinator.Txns.Len())
		for _, t := range coordinator.Txns.All() {
			c.Add(t)
		}
	}
	return c
}

// Capture is a checkpoint's transactions. They are copied at once: a vote will move on, and a commit's memory may be used again.
type Capture struct {
	voter *vote.Voter
	items []captured
}

// captured is a whole record, or else the little that is remembered of a commit. There may be very many of those.
type captured struct {
	whole    *record.Record
	id       bus.TxnID
	ref      bus.Ref
	logIndex uint64
	tokens   []bus.FencingToken
	values   []bus.Value
}

// AddRecord adds a record that will not change.
func (c *Capture) AddRecord(rec *record.Record) { c.items = append(c.items, captured{whole: rec}) }

// Add adds a transaction, if it has voted YES and has not been aborted.
func (c *Capture) Add(t *txn.Txn) {
	switch {
	case t.HasCommitted():
		c.items = append(c.items, captured{id: t.ID, ref: t.Ref, logIndex: t.LogIndex, tokens: t.Tokens, values: t.Reads.Values})
	case t.Undecided():
		c.AddRecord(new(c.voter.Record(t, nil)))
		if t.State() == txn.GivenUp {
			c.AddRecord(&record.Record{Kind: record.GiveUp, Txn: t.ID})
		}
	}
}

func (c *Capture) next() *record.Record {
	if len(c.items) == 0 {
		return nil
	}
	t := &c.items[0]
	c.items = c.items[1:]
	if t.whole != nil {
		return t.whole
	}
	return &record.Record{Kind: record.Remembered, Txn: t.id, Ref: t.ref, LogIndex: t.logIndex, Tokens: t.tokens, Values: t.values}
}
