package coord

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
)

var (
	// maxKept leaves most of a branch's snapshots to other coordinators, and to clients that have a session.
	maxKept = threshold.New("coord.maxKept", 256, 1, 2)
	// keptSeconds is how long a snapshot is kept after its last request. Its reader sends no heartbeats, and may have gone.
	keptSeconds = threshold.New("coord.keptSeconds", 60, 1)
)

// A coordinator that is to stop waits for the readers whose last request was within keptActive.
const keptActive = 2 * time.Second

// keeper keeps snapshots between requests in JSON. Each of those is a read-only transaction of its own, which shares the cut of the
// first. The token names this coordinator, and any other passes the request on to it.
type keeper struct {
	m *machine

	snapshots map[uint64]*kept // by the token's number; with those whose first request is under way
	// others is the coordinators that may keep some, with the ticks since each was heard. One that is stopping still does.
	others map[string]int
}

type kept struct {
	n       uint64
	reader  *snapshotter.Reader[*attempt] // nil until its first request has succeeded
	reading int                           // how many requests are under way
	usedAt  time.Duration
}

func (k *keeper) idle() time.Duration {
	return time.Duration(k.m.env.Thresholds.Of(keptSeconds)) * time.Second
}

// hear takes what a coordinator sends to all.
func (k *keeper) hear(from string, kind bus.Kind) {
	switch kind {
	case bus.KindBeat:
		k.others[from] = 0
	case bus.KindBye:
		delete(k.others, from)
	default:
	}
}

func (k *keeper) tick() {
	for name, silent := range k.others {
		k.others[name]++
		if silent >= node.Ticks(k.m.cfg.Patience) {
			delete(k.others, name)
		}
	}
	for _, n := range slices.Sorted(maps.Keys(k.snapshots)) {
		if s := k.snapshots[n]; s.reading == 0 && k.m.now.Mono-s.usedAt >= k.idle() {
			k.drop(s)
		}
	}
}

// active reports whether a reader is likely to come again soon.
func (k *keeper) active() bool {
	for _, s := range k.snapshots {
		if k.m.now.Mono-s.usedAt < keptActive {
			return true
		}
	}
	return false
}

// forward passes a payload on to the coordinator that a token names, or returns the reply that refuses it.
func (k *keeper) forward(token jsontxn.Token, reply string, payload []byte) *jsontxn.Reply {
	m := k.m
	_, alive := k.others[token.Coord]
	switch young := m.now.Mono-m.env.Start.Mono < node.Youth; {
	case !alive && !young:
		refusal := jsontxn.Abort(&bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + token.Coord + ", which kept the snapshot, has gone"}, jsontxn.NoIndex)
		refusal.Error.Retryable = false
		return refusal
	case !m.port.Forward(m.subjects.Session(token.Coord), reply, payload):
		detail := fmt.Sprintf("a request that names a snapshot may have %d bytes", m.port.MaxPayload())
		return jsontxn.Abort(&bus.Failure{Cause: bus.TooLarge, Detail: detail}, jsontxn.NoIndex)
	}
	return nil
}

// enter gives a transaction the snapshot that its request names or asks for, or returns why it cannot. Leave must follow.
func (k *keeper) enter(t *txn) *bus.Failure {
	m, wish := k.m, t.json.Snapshot
	switch {
	case wish.New && len(k.snapshots) >= m.env.Thresholds.Of(maxKept):
		return &bus.Failure{Cause: bus.Busy, Detail: fmt.Sprintf("coordinator %s keeps %d snapshots already", m.name, len(k.snapshots))}
	case wish.New:
		t.snapshot = &kept{n: m.env.Rand.Uint64() | 1}
		k.snapshots[t.snapshot.n] = t.snapshot
	case k.snapshots[wish.Token.N] == nil || k.snapshots[wish.Token.N].reader == nil:
		return &bus.Failure{Cause: bus.SnapshotTooOld, Detail: fmt.Sprintf("it has been ended, or has not been read for %.0f s", k.idle().Seconds())}
	default:
		t.snapshot = k.snapshots[wish.Token.N]
	}
	t.snapshot.reading++
	return nil
}

// leave completes the reply to a transaction that has entered.
func (k *keeper) leave(t *txn, reply *jsontxn.Reply) {
	s, wish := t.snapshot, t.json.Snapshot
	t.snapshot = nil
	s.reading, s.usedAt = s.reading-1, k.m.now.Mono
	if e := reply.Error; e != nil && !wish.New && (wish.End || e.Branch != "" && !k.canRead(s, e.Branch)) {
		e.Retryable = false
	}
	switch {
	case wish.New && s.reader != nil:
		reply.Snapshot = jsontxn.Token{Coord: k.m.name, N: s.n}
	case wish.New || wish.End:
		delete(k.snapshots, s.n)
	}
	if s.reading == 0 && k.snapshots[s.n] != s {
		k.drop(s)
	}
}

// canRead reports whether a branch's owner is still the one that has the snapshot.
func (k *keeper) canRead(s *kept, branch string) bool {
	cut, l := s.reader.Snapshot(), k.m.cluster.Link(branch)
	return cut.Has(branch) && l != nil && node.SameOwner(cut.Part(branch).Token, l.FencingToken)
}

func (k *keeper) drop(s *kept) {
	delete(k.snapshots, s.n)
	if s.reader != nil {
		k.m.cutter.Leave(s.reader)
	}
}

// continues reports whether the transaction reads the snapshot of an earlier one, and so can have no other.
func (t *txn) continues() bool { return t.snapshot != nil && t.snapshot.reader != nil }
