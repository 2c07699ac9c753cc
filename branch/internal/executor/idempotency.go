package executor

import (
	"cmp"
	"time"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// KeyLimits bound the idempotency keys.
type KeyLimits struct {
	// Lifetime counts from a key's commit, by the branch's own clock, which no step of a wall clock moves.
	Lifetime time.Duration
	// MaxBytes is where new keys are refused. None is ever dropped for it.
	MaxBytes int64
}

// KeyUsage describes the idempotency keys.
type KeyUsage struct {
	Count   int
	Bytes   int64
	Full    bool
	Refused uint64
}

// KeyUsage describes the idempotency keys.
func (e *Executor[O]) KeyUsage() KeyUsage { return e.idempotency.usage() }

// ExpireIdempotencyKeys drops up to so many of the idempotency keys that are due, and reports whether any are left.
func (e *Executor[O]) ExpireIdempotencyKeys(most int) (more bool) {
	return e.committed.store.ExpireRecords(e.committed.clock, most)
}

// Sign adds a transaction's name and result to the record of the idempotency key that it runs under, if there is one.
func (ws *WriteSet[O]) Sign(txn bus.TxnID, result string) {
	if r := ws.idempotencyKey; r != nil {
		r.Txn, r.Result = txn, result
	}
}

// pendingRecord is the idempotency record that a write set would commit.
type pendingRecord struct {
	once.Record
	ttl       time.Duration // from the commit
	keepUntil int64         // by the branch's clock, however early ttl ends; or zero
}

// due returns when the record expires, if it commits at a time.
func (r *pendingRecord) due(clock int64) int64 { return max(dueAfter(clock, r.ttl), r.keepUntil) }

// idempotencyKeys decides whether a transaction may have an idempotency key: it is new, nobody else has reserved it, and there is
// room. It only reads the store.
type idempotencyKeys struct {
	limits KeyLimits
	store  *store.Store
	// reserved has the keys that open write sets would add. The locks are not enough: a backup knows a key only by its hash, and so
	// takes another lock for it than a client does.
	reserved map[once.Hash]bool
	refused  uint64 // for lack of room
}

func newIdempotencyKeys(s *store.Store, limits KeyLimits) idempotencyKeys {
	return idempotencyKeys{limits: limits, store: s, reserved: map[once.Hash]bool{}}
}

func (k *idempotencyKeys) usage() KeyUsage {
	count, _, bytes := k.store.RecordUsage()
	return KeyUsage{Count: count, Bytes: bytes, Full: k.full(k.limits.MaxBytes), Refused: k.refused}
}

func (k *idempotencyKeys) full(maxBytes int64) bool {
	_, segments, bytes := k.store.RecordUsage()
	return bytes+int64(len(k.reserved))*store.RecordBytes >= maxBytes || segments+len(k.reserved) >= store.MaxSegments/2
}

// reserveNew reserves a client's key, or refuses a transaction that repeats an earlier one, or reuses its key.
func (k *idempotencyKeys) reserveNew(en *entry, op *bus.Op) refusal {
	r := &pendingRecord{Record: once.Record{Key: once.HashOf(op.Name), Digest: once.DigestOf(op.Text)}, ttl: k.limits.Lifetime}
	switch first, found := k.store.Record(&r.Key); {
	case !found:
		return k.admit(en, r, k.limits.MaxBytes)
	case first.Digest != r.Digest:
		return refusal{cause: bus.KeyReused}
	case op.Verb == bus.OnceAt:
		r.Record = first
		return refusal{cause: bus.Repeat, first: &r.Record}
	}
	return refusal{cause: bus.Repeat}
}

// reserveFromBackup reserves a key of a backup, for the time that it has left. The backup's branch may have passed its limit, by the
// results of the transactions that were under way when it got there. So this may too.
func (k *idempotencyKeys) reserveFromBackup(en *entry, op *bus.Op) refusal {
	record, err := once.ParseRecord(op.Name, op.Text)
	if err != nil {
		return refusal{cause: bus.Invalid, detail: err.Error()}
	}
	if _, found := k.store.Record(&record.Key); found || en.dirty {
		return refusal{cause: bus.Unmet}
	}
	maxBytes, _ := add(k.limits.MaxBytes, k.limits.MaxBytes)
	return k.admit(en, &pendingRecord{Record: record, ttl: op.TTL}, maxBytes)
}

// admit reserves a key that the store does not have, if it is free and there is room.
func (k *idempotencyKeys) admit(en *entry, r *pendingRecord, maxBytes int64) refusal {
	switch {
	case en.dirty || k.reserved[r.Key]:
		return refusal{cause: bus.Busy, detail: "the idempotency key is being restored"}
	case k.full(maxBytes):
		k.refused++
		return refusal{cause: bus.Busy, detail: "the branch is at its --max-key-memory, and takes no new idempotency key until some expire"}
	}
	k.reserve(en, r)
	return refusal{}
}

func (k *idempotencyKeys) reserve(en *entry, r *pendingRecord) {
	k.reserved[r.Key] = true
	en.record, en.dirty = r, true
}

func (k *idempotencyKeys) unreserve(r *pendingRecord) { delete(k.reserved, r.Key) }

// restore reserves the key of a vote that is being replayed. It reports false if the change has no sound record.
func (k *idempotencyKeys) restore(en *entry, c *Change) bool {
	err := c.Records.Each(func(record *once.Record, keepUntil int64) {
		if en.record == nil {
			// For a vote without a TTL, see formats.NoClock.
			k.reserve(en, &pendingRecord{Record: *record, ttl: cmp.Or(c.TTL, k.limits.Lifetime), keepUntil: keepUntil})
		}
	})
	return err == nil && en.record != nil
}
