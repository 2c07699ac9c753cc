// Package keeper keeps snapshots between requests in JSON, whose senders have no session to keep one in. Each of those requests is
// a read-only transaction of its own, which shares the snapshot of the first. A token names the snapshot and this coordinator,
// and any other coordinator passes the request on to it.
//
// It owns the kept snapshots, and knows which other coordinators may keep some. Of the coordinator's packages it imports txn,
// cluster and snapshotter.
package keeper

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
)

var (
	// maxKept leaves most of a branch's snapshots to other coordinators, and to clients that have a session.
	maxKept = threshold.New("coord.maxKept", 256, 1, 2)
	// keptSeconds is how long a snapshot is kept after its last request. Its reader sends no heartbeats, and may have gone.
	keptSeconds = threshold.New("coord.keptSeconds", 60, 1)
)

// activeTime is how long after its last request a reader is expected to send another.
const activeTime = 2 * time.Second

// Config is what a Keeper works with.
type Config struct {
	Env      node.Env
	Now      *node.Now // the time of the step under way; only read
	Name     string    // the coordinator's
	Subjects bus.Subjects
	Patience int // in ticks

	Cluster   *cluster.Cluster
	Snapshots *snapshotter.Snapshotter[*txn.Attempt]
}

// Keeper is one coordinator's kept snapshots. Make one with New.
type Keeper struct {
	Config
	kept map[uint64]*Snapshot // by the token's number; with those whose first request is under way
	// peers is the other coordinators, with the ticks since each was heard. Unlike the cluster's, it has those that are stopping.
	peers map[string]int
}

// Snapshot is one that is kept.
type Snapshot struct {
	txn.Kept
	n       uint64
	reading int // how many requests are under way
	usedAt  time.Duration
}

// New returns a Keeper that keeps nothing.
func New(cfg Config) *Keeper {
	return &Keeper{Config: cfg, kept: map[uint64]*Snapshot{}, peers: map[string]int{}}
}

// Enter returns the snapshot that a request names or asks for, or why it cannot have one. Leave must follow a success.
func (k *Keeper) Enter(wish jsontxn.Snapshot) (*Snapshot, *bus.Failure) {
	s := k.kept[wish.Token.N]
	switch {
	case wish.New && len(k.kept) >= k.Env.Thresholds.Of(maxKept):
		return nil, &bus.Failure{Cause: bus.Busy, Detail: fmt.Sprintf("coordinator %s keeps %d snapshots already", k.Name, len(k.kept))}
	case wish.New:
		s = &Snapshot{n: k.Env.Rand.Uint64() | 1}
		k.kept[s.n] = s
	case s == nil || s.Reader == nil:
		detail := fmt.Sprintf("it has been ended, or has not been read for %.0f s", k.idleTime().Seconds())
		return nil, &bus.Failure{Cause: bus.SnapshotTooOld, Detail: detail}
	}
	s.reading++
	return s, nil
}

// Leave ends a request's use of a snapshot. It adds to the reply the token of a new one, or that another try would be in vain.
func (k *Keeper) Leave(s *Snapshot, wish jsontxn.Snapshot, reply *jsontxn.Reply) {
	s.reading--
	s.usedAt = k.Now.Mono
	if e := reply.Error; e != nil && !wish.New && (wish.End || e.Branch != "" && !k.canRead(s, e.Branch)) {
		e.Retryable = false
	}
	switch {
	case wish.New && s.Reader != nil:
		reply.Snapshot = jsontxn.Token{Coord: k.Name, N: s.n}
	case wish.New || wish.End:
		delete(k.kept, s.n)
	}
	if s.reading == 0 && k.kept[s.n] != s {
		k.drop(s)
	}
}

// canRead reports whether a branch's owner is still the one that has the snapshot.
func (k *Keeper) canRead(s *Snapshot, branch string) bool {
	taken, l := s.Reader.Snapshot(), k.Cluster.Link(branch)
	return taken.Has(branch) && l != nil && node.SameOwner(taken.Part(branch).Token, l.FencingToken)
}

func (k *Keeper) drop(s *Snapshot) {
	delete(k.kept, s.n)
	if s.Reader != nil {
		k.Snapshots.Leave(s.Reader)
	}
}

func (k *Keeper) idleTime() time.Duration {
	return time.Duration(k.Env.Thresholds.Of(keptSeconds)) * time.Second
}

// Active reports whether a reader is likely to come again soon. A coordinator that is to stop waits for those.
func (k *Keeper) Active() bool {
	for _, s := range k.kept {
		if k.Now.Mono-s.usedAt < activeTime {
			return true
		}
	}
	return false
}

// Tick drops the snapshots that nobody reads any more, and forgets the coordinators that have fallen silent.
func (k *Keeper) Tick() {
	for name, silent := range k.peers {
		k.peers[name]++
		if silent >= k.Patience {
			delete(k.peers, name)
		}
	}
	for _, n := range slices.Sorted(maps.Keys(k.kept)) {
		if s := k.kept[n]; s.reading == 0 && k.Now.Mono-s.usedAt >= k.idleTime() {
			k.drop(s)
		}
	}
}

// OnPeer takes what a coordinator sends to every node.
func (k *Keeper) OnPeer(from string, kind bus.Kind) {
	switch kind {
	case bus.KindBeat:
		k.peers[from] = 0
	case bus.KindBye:
		delete(k.peers, from)
	default:
	}
}

// Forward passes a payload on to the coordinator that a token names, or returns the reply that refuses it. A coordinator that has
// just started may not have heard of that one yet.
func (k *Keeper) Forward(token jsontxn.Token, replyTo string, payload []byte) *jsontxn.Reply {
	_, alive := k.peers[token.Coord]
	switch young := k.Now.Mono-k.Env.Start.Mono < node.StartupPeriod; {
	case !alive && !young:
		detail := "coordinator " + token.Coord + ", which kept the snapshot, has gone"
		refusal := jsontxn.Abort(&bus.Failure{Cause: bus.Unavailable, Detail: detail}, jsontxn.NoIndex)
		refusal.Error.Retryable = false
		return refusal
	case !k.Env.Port.Forward(k.Subjects.Session(token.Coord), replyTo, payload):
		detail := fmt.Sprintf("a request that names a snapshot may have %d bytes", k.Env.Port.MaxPayload())
		return jsontxn.Abort(&bus.Failure{Cause: bus.TooLarge, Detail: detail}, jsontxn.NoIndex)
	}
	return nil
}
