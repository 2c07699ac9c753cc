package branch

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
)

// A plain-text transaction has no BEGIN, so only its name tells a first operation from a later one. The log therefore has each
// name from its first operation on, and to the next owner one that had not voted is aborted. Otherwise the operations after a
// restart would commit without those before it.

var (
	maxPlain      = threshold.New("plain.maxPlain", 1<<16, 1, 2)     // names that are open or aborted
	keepCommitted = threshold.New("plain.keepCommitted", 4096, 1, 2) // names whose COMMIT can be repeated
)

const (
	// In a log that has a limit, the open and aborted names may take one part in nameShare, at nameBytes each. They are let in
	// even when it is full, so they must leave most of the 4% that it keeps for deletions.
	nameShare, nameBytes = 64, 80
	// noSuchName is the answer about one that may have committed long ago, and so is no ABORTED.
	noSuchName = "ERROR there is no transaction "
)

// room returns how many names may be open or aborted.
func (d *plainDesk) room() int {
	room := d.p.env.Thresholds.Of(maxPlain)
	if capacity := d.p.info.Capacity; capacity > 0 {
		room = int(min(int64(room), max(capacity/nameShare/nameBytes, 1)))
	}
	return room
}

// makeRoom reports whether there is room for a new name. Those that former owners have left give way, since their senders may be
// gone, and no restart frees them.
func (d *plainDesk) makeRoom() bool {
	for d.taken >= d.room() {
		if len(d.inherited) == 0 {
			return false
		}
		if t := d.inherited[0]; d.byName[t.id.Coord] == t {
			d.free(t)
		}
		d.inherited[0], d.inherited = nil, d.inherited[1:]
	}
	return true
}

// begin opens a transaction, in place of any that has committed under its name.
func (d *plainDesk) begin(name string) *txn {
	t := d.p.newTxn(bus.TxnID{Coord: name}, nil, math.MaxInt64)
	t.usage, t.arrivedAt, t.logIndex = &limits.Usage{}, d.p.now.Mono, d.p.log.Index()
	d.taken++
	d.byName[name] = t
	d.running++
	d.p.write(openingOf(t))
	return t
}

func openingOf(t *txn) *record.Record {
	return &record.Record{Kind: record.Opened, Txn: t.id, LogIndex: t.logIndex}
}

// replayOpening is begin, for a transaction whose operations went to another owner.
func (d *plainDesk) replayOpening(rec *record.Record) {
	t := d.p.newTxn(rec.Txn, nil, math.MaxInt64)
	t.state, t.logIndex, t.failure = ended, rec.LogIndex, d.p.unavailable("it has restarted since the transaction began")
	d.byName[t.id.Coord] = t
}

// inherit ends a replay.
func (d *plainDesk) inherit() {
	taken := d.uncommitted()
	d.taken = len(taken)
	d.inherited = slices.DeleteFunc(taken, func(t *txn) bool { return t.state != ended })
	slices.SortStableFunc(d.inherited, func(a, b *txn) int { return cmp.Compare(a.logIndex, b.logIndex) })
	d.forgottenAt = d.p.now.Mono // a checkpoint does not say what it has left out
}

// free forgets a transaction that has ended without a vote.
func (d *plainDesk) free(t *txn) {
	d.taken--
	delete(d.byName, t.id.Coord)
	d.p.write(&record.Record{Kind: record.Forget, Txn: t.id, Numbers: []uint64{0}})
}

func (d *plainDesk) remember(t *txn) {
	d.taken--
	t.votedAt = d.p.now.Mono
	d.committed = append(d.committed, t)
	d.lastCommit[t.id.Coord] = t
	keep := d.p.env.Thresholds.Of(keepCommitted)
	d.overflowed = d.overflowed || len(d.committed) >= keep // a full list is all that a checkpoint of format 2 shows of it
	if len(d.committed) <= keep {
		return
	}
	old := d.committed[0]
	for _, names := range []map[string]*txn{d.byName, d.lastCommit} {
		if names[old.id.Coord] == old {
			delete(names, old.id.Coord)
		}
	}
	d.committed, d.forgottenAt = d.committed[1:], max(d.forgottenAt, old.votedAt)
}

// uncommitted returns the transactions that are open or aborted, by name.
func (d *plainDesk) uncommitted() []*txn {
	txns := slices.DeleteFunc(slices.Collect(maps.Values(d.byName)), func(t *txn) bool { return t.state == committed })
	slices.SortFunc(txns, func(a, b *txn) int { return a.id.Compare(b.id) })
	return txns
}
