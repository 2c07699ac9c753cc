// Package snapshotter takes a coordinator's snapshots, one at a time, and shares each among the readers that were waiting for one.
//
// It sends BARRIER to every branch, which freezes its keys, pauses, and lists its undecided votes in its BARRIER-ACK. When all have
// paused, it sends RESUME: that is the snapshot's instant. A transaction with an undecided vote is in the snapshot exactly if its
// other participants had voted too, so RESUME asks them that, and RESUMED has their answers. docs/internals/snapshot-protocol.md has the reasoning.
//
// What a reader is, T, is the coordinator's business. It imports bus, cluster and node.
package snapshotter

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/node"
)

const (
	// usualPause is the longest that a branch is asked to pause, unless round trips are slow. Half of it is spent waiting
	// for the others, and the rest is for RESUME to arrive.
	usualPause = 200 * time.Millisecond
	// readBarrierTime is how long a branch gets for its read barrier: the append that shows that it is still the owner.
	readBarrierTime = 2 * time.Second
	// A snapshot follows the last after gapFactor times its pause, so writers are paused for a small share of the time.
	gapFactor, leastGap = 4, time.Millisecond

	// A reader waits for up to patience for a branch that seems up, and for neededPatience if it has named that branch.
	patience, neededPatience = time.Second, 4 * time.Second
)

// Reader is one use of a snapshot, from the wish for one until Leave.
type Reader[T any] struct {
	owner    T
	needs    []string // the branches that it is known to read
	since    time.Duration
	left     bool
	snapshot *Snapshot
}

// Snapshot returns the reader's snapshot, or nil while it waits.
func (r *Reader[T]) Snapshot() *Snapshot { return r.snapshot }

// Snapshotter is a state machine inside a coordinator's. Make one with New.
type Snapshotter[T any] struct {
	cluster *cluster.Cluster
	env     node.Env
	serve   func(T, *bus.Failure)

	waiting []*Reader[T] // for a snapshot that has not resumed yet
	joined  []*Reader[T] // for the one that has
	taking  *Snapshot
	open    []*Snapshot // ascending, with the one that is being taken
	last    uint64

	probed    map[*cluster.Link]time.Duration // when each was first probed
	lagging   map[string]lag                  // by branch, until it answers a BARRIER
	barrierAt time.Duration                   // when the last snapshot began
	notBefore time.Duration                   // when the next may
	pause     time.Duration                   // the longest that the branches are asked to pause
	clashes   int                             // in a row, with other coordinators' snapshots
}

// lag is how many BARRIERs in a row a branch has not answered, and when the last was given up.
type lag struct {
	misses int
	at     time.Duration
}

// New returns a Snapshotter. It calls serve when a reader has its snapshot, or with why it gets none.
func New[T any](c *cluster.Cluster, env node.Env, serve func(T, *bus.Failure)) *Snapshotter[T] {
	return &Snapshotter[T]{cluster: c, env: env, serve: serve, pause: usualPause, lagging: map[string]lag{}}
}

// Want asks for a snapshot of an instant after now. Needs is the branches that the reader is known to read. Leave must follow.
func (s *Snapshotter[T]) Want(now node.Now, owner T, needs []string) *Reader[T] {
	r := &Reader[T]{owner: owner, needs: needs, since: now.Mono}
	s.waiting = append(s.waiting, r)
	return r
}

// Share returns another reader of a reader's snapshot, which that must have and not have left. Leave must follow.
func (s *Snapshotter[T]) Share(r *Reader[T]) *Reader[T] {
	r.snapshot.readers++
	return &Reader[T]{snapshot: r.snapshot}
}

// Leave ends a reader's wait, or its use of its snapshot.
func (s *Snapshotter[T]) Leave(r *Reader[T]) {
	if r.snapshot != nil && !r.left {
		s.release(r.snapshot)
	}
	r.left = true
}

func (s *Snapshotter[T]) release(snap *Snapshot) {
	snap.readers--
	if snap.readers > 0 {
		return
	}
	s.open = slices.DeleteFunc(s.open, func(other *Snapshot) bool { return other == snap })
	for _, p := range snap.parts {
		s.drop(snap, p)
	}
}

// drop tells a branch once. The heartbeat covers the loss of that.
func (s *Snapshotter[T]) drop(snap *Snapshot, p *Part) {
	if p.hasBarrier {
		p.hasBarrier = false
		s.env.Port.Send(p.link.Ops, &bus.Message{Kind: bus.KindDrop, Snapshot: snap.N, Tokens: []bus.FencingToken{p.Token}})
	}
}

// Progress tells which snapshots are finished with, or is nil if there has been none.
func (s *Snapshotter[T]) Progress() *bus.Progress {
	if s.last == 0 {
		return nil
	}
	p := &bus.Progress{High: s.last}
	for _, snap := range s.open {
		p.Keep(snap.N)
	}
	return p
}

// Receive takes a branch's BARRIER-ACK or RESUMED.
func (s *Snapshotter[T]) Receive(now node.Now, branch string, m *bus.Message) {
	snap := s.taking
	if _, lags := s.lagging[branch]; lags && m.Kind == bus.KindBarrierAck {
		delete(s.lagging, branch)
		if m.Snapshot == s.last {
			s.pause = pauseFor(now.Mono - s.barrierAt) // it is slow, and not gone
		}
	}
	if snap == nil || snap.N != m.Snapshot || snap.resumed != (m.Kind == bus.KindResumed) {
		return
	}
	p := snap.Part(branch)
	if p == nil || !p.pending {
		return
	}
	p.pending = false
	p.link.Hear(now)
	switch {
	case m.Collided() && !snap.resumed:
		s.clash(now)
	case m.Failure != nil && m.Failure.Handover:
		p.miss(m.Failure)
	case m.Failure != nil && snap.resumed && m.Failure.Cause != bus.SnapshotTooOld: // another try would be past the same limit
		p.miss(m.Failure)
		s.pause = min(2*s.pause, node.LongestPause)
	case m.Failure != nil:
		p.Failure = m.Failure
	case snap.resumed:
		p.answers = make(map[bus.TxnID]bus.TxnState, len(m.Votes))
		for _, v := range m.Votes {
			p.answers[v.Txn] = v.State
		}
	default:
		p.undecided = m.Votes
	}
}

func pauseFor(roundTrip time.Duration) time.Duration {
	return min(max(4*roundTrip, usualPause), node.LongestPause)
}

// clash gives up a snapshot that has met another coordinator's, which may be giving up too. Each tries again at a random time.
func (s *Snapshotter[T]) clash(now node.Now) {
	s.clashes++
	most := min(max(now.Mono-s.taking.began, leastGap)<<min(s.clashes, 8), usualPause)
	s.notBefore = now.Mono + time.Duration(s.env.Rand.Int64N(int64(most)))
	s.release(s.taking)
	s.taking = nil
	waiting := s.waiting
	s.waiting = nil
	for _, r := range waiting {
		switch {
		case r.left:
		case now.Mono-r.since < neededPatience:
			s.waiting = append(s.waiting, r)
		default:
			s.serve(r.owner, &bus.Failure{Cause: bus.Busy, Detail: "the branches are taken up with other coordinators' snapshots"})
		}
	}
}

// Flush moves the snapshots on, and returns when to call it again.
func (s *Snapshotter[T]) Flush(now node.Now) time.Duration {
	for {
		if s.taking == nil {
			if wake, begun := s.begin(now); !begun {
				return wake
			}
		}
		if wake, waits := s.await(now); waits {
			return wake
		}
		if s.taking.resumed {
			s.finish(now)
		} else {
			s.resume(now)
		}
	}
}

// await sends, or sends again, what the snapshot awaits answers to. It gives up on the branches that are too late.
func (s *Snapshotter[T]) await(now node.Now) (wake time.Duration, waits bool) {
	snap := s.taking
	send := snap.sentAgain.Due(now, s.pause/8)
	wake = snap.sentAgain.At
	for _, p := range snap.parts {
		if !p.pending {
			continue
		}
		deadline := snap.began + s.timeFor(p)
		switch {
		case p.link.Moving() || p.link.Succeeds(p.Token):
			p.miss(p.link.Handover())
			continue
		case now.Mono >= deadline || p.link.Down() != "" || !node.SameOwner(p.Token, p.link.FencingToken) || p.Token.Link != p.link.Link:
			p.miss(tooLate(p.Token.Branch))
			if !snap.resumed {
				s.lagging[p.Token.Branch] = lag{s.lagging[p.Token.Branch].misses + 1, now.Mono}
			}
			continue
		case !send:
		case snap.resumed:
			resume := bus.Message{Kind: bus.KindResume, Snapshot: snap.N, Tokens: []bus.FencingToken{p.Token}, Votes: p.questions}
			resume.SetBarrierSpread(snap.began - s.barrierAt)
			s.env.Port.Request(p.link.Ops, &resume)
		default:
			barrier := bus.Message{Kind: bus.KindBarrier, Snapshot: snap.N, Tokens: []bus.FencingToken{p.Token}}
			barrier.SetMaxPause(s.pause)
			s.env.Port.Request(p.link.Ops, &barrier)
		}
		wake, waits = min(wake, deadline), true
	}
	return wake, waits
}

// timeFor returns how long a branch has for the answer that is awaited.
func (s *Snapshotter[T]) timeFor(p *Part) time.Duration {
	switch {
	case !s.taking.resumed:
		return s.pause / 2
	case anyNeeds(s.joined, p.Token.Branch):
		return readBarrierTime
	}
	return patience
}

func anyNeeds[T any](readers []*Reader[T], branch string) bool {
	return slices.ContainsFunc(readers, func(r *Reader[T]) bool { return slices.Contains(r.needs, branch) })
}

// resume is the snapshot's instant: every branch that is to have it is paused now. So all who have asked until now may read it.
func (s *Snapshotter[T]) resume(now node.Now) {
	snap, took := s.taking, now.Mono-s.taking.began
	s.joined, s.waiting = s.waiting, nil
	s.clashes = 0
	if !slices.ContainsFunc(snap.parts, func(p *Part) bool { return p.hasBarrier && p.missed }) {
		s.pause = pauseFor(took)
	}
	s.notBefore = now.Mono + min(max(gapFactor*took, leastGap), node.LongestPause)
	snap.resumed, snap.began, snap.sentAgain = true, now.Mono, node.Timer{}
	snap.routeQuestions()
	for _, p := range snap.parts {
		p.pending = p.Failure == nil
		if !p.pending {
			s.drop(snap, p)
		}
	}
}

func (s *Snapshotter[T]) finish(now node.Now) {
	snap, joined := s.taking, s.joined
	s.taking, s.joined = nil, nil
	snap.judge()
	for _, r := range joined {
		switch {
		case r.left:
		case slices.ContainsFunc(snap.parts, func(p *Part) bool { return p.missed && r.waitsFor(now, p.Token.Branch) }):
			s.waiting = append(s.waiting, r)
		default:
			r.snapshot = snap
			snap.readers++
			s.serve(r.owner, nil)
		}
	}
	s.release(snap)
}

// waitsFor reports whether the reader would rather go on waiting than do without a branch.
func (r *Reader[T]) waitsFor(now node.Now, branch string) bool {
	waited := now.Mono - r.since
	return waited < patience || waited < neededPatience && slices.Contains(r.needs, branch)
}
