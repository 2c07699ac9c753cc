package executor

import (
	"math"
	"time"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// Untimed stands for the clock at a commit that is being replayed, when the log does not tell what it read. The next Advance does.
const Untimed = math.MinInt64

// undated is when a key expires until its Untimed commit has a time.
const undated = math.MaxInt64

// committed is the committed keys, and the branch's clock that they expire by. Every write to the store goes through it.
type committed struct {
	store *store.Store

	clock   int64               // as last told
	clocked bool                // it has been told
	untimed []func(clock int64) // these date the Untimed commits, at the next reading of it

	// loading is set from Apply until the next commit. A checkpoint comes in pieces, so an account may still lack its holds.
	loading bool
}

// keys returns a reader that is valid until the next write.
func (cm *committed) keys() store.Keys { return cm.store.Keys(cm.clock) }

// load reads a key into an entry.
func (cm *committed) load(en *entry, name string) {
	en.loaded = true
	en.slot, en.hasSlot = cm.store.Find(name)
	en.key = cm.keyOf(en, name)
}

// keyOf returns the committed key of an entry that has looked for its slot.
func (cm *committed) keyOf(en *entry, name string) key {
	if en.hasSlot {
		return accountKey(cm.store.Account(en.slot))
	}
	keys := cm.keys()
	return keyOf(keys.Value(name))
}

// begin precedes the writes of a commit.
func (cm *committed) begin(clock int64) { cm.clock, cm.loading = max(cm.clock, clock), false }

// commit applies the change of a commit, whose time to live counts from clock. It reports whether that has given the key a time to
// expire at.
func (cm *committed) commit(c *Change, clock int64) (timed bool) {
	switch {
	case c.TTL <= 0:
	case clock == Untimed:
		c.Due = undated
		name, ttl := c.Name, c.TTL // or c would be on the heap, in every commit
		cm.untimed = append(cm.untimed, func(clock int64) { cm.date(name, dueAfter(clock, ttl)) })
	default:
		c.Due, timed = dueAfter(clock, c.TTL), true
	}
	cm.apply(c)
	return timed
}

// commitRecord is commit for an idempotency record.
func (cm *committed) commitRecord(r *pendingRecord, clock int64) {
	switch {
	case clock != Untimed:
		cm.store.AddRecord(&r.Record, r.due(clock))
	case cm.clocked:
		cm.untimed = append(cm.untimed, func(clock int64) { cm.store.AddRecord(&r.Record, r.due(clock)) })
	default:
		cm.store.AddRecord(&r.Record, r.keepUntil) // see formats.NoClock
	}
}

// apply writes a change to an account, a text value or a hold.
func (cm *committed) apply(c *Change) {
	switch c.Action {
	case Add:
		cm.store.Add(cm.store.Open(c.Name), c.Amount, c.Held)
	case Open:
		cm.store.SetAccount(cm.store.Open(c.Name), store.Account{Balance: c.Amount, Floor: c.Floor, Held: c.Held})
	case Put:
		cm.store.Put(c.Name, store.Value{Text: c.Text, Due: c.Due})
	case PlaceHold:
		cm.store.Put(c.Name, store.Value{Text: c.Hold.Account, Held: c.Hold.Amount, Due: c.Due})
	case Expire:
		cm.store.SetDue(c.Name, c.Due)
	case Remove:
		cm.store.Remove(c.Name)
	default:
	}
}

// dueAfter returns when a time to live ends. That is never zero, which stands for no expiry.
func dueAfter(clock int64, ttl time.Duration) int64 {
	due, _ := add(clock, int64(ttl))
	return max(due, 1)
}

// date gives a key its time to expire at, unless a later commit has written it.
func (cm *committed) date(name string, due int64) {
	if v, _ := cm.store.Value(name); v.Due == undated {
		cm.store.SetDue(name, due)
	}
}

func (cm *committed) advance(clock int64) {
	for _, date := range cm.untimed {
		date(clock)
	}
	cm.clock, cm.clocked, cm.untimed = clock, true, nil
}

// due returns a text value or a hold, and whether its time has come.
func (cm *committed) due(name string) (v store.Value, is bool) {
	v, _ = cm.store.Value(name)
	return v, v.Due != 0 && v.Due <= cm.clock
}

// growth returns about how many bytes more the store would keep after an entry's commit.
func (cm *committed) growth(en *entry, name string) (bytes int) {
	if en.record != nil {
		return store.RecordBytes + len(en.record.Result)
	}
	if !en.replaced {
		return 0
	}
	if v, found := cm.store.Value(name); found || en.hasSlot {
		bytes -= len(name) + len(v.Text)
	}
	if en.kind != bus.Absent {
		bytes += len(name) + len(en.text)
	}
	return bytes
}
