// Package snapshotter makes a coordinator's cuts, one at a time, and shares each among the readers that were waiting for one.
// It sends MARK to the branches, then RESUME when all have paused, and passes their questions about undecided votes
// between them. docs/cuts.md has the reasoning.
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
	// proofTime is how long a branch gets for the append that proves it the owner.
	proofTime = 2 * time.Second
	// A cut follows the last after gapFactor times its pause, so writers are paused for a small share of the time.
	gapFactor, leastGap = 4, time.Millisecond

	// A reader waits for up to patience for a branch that seems up, and for neededPatience if it has named that branch.
	patience, neededPatience = time.Second, 4 * time.Second
)

// Reader is one wish for a cut.
type Reader[T any] struct {
	owner T
	needs []string
	since time.Duration
	left  bool
	cut   *Snapshot
}

// Snapshot returns the reader's cut, or nil while it waits.
func (r *Reader[T]) Snapshot() *Snapshot { return r.cut }

// Snapshotter is a state machine inside a coordinator's. Make one with New.
type Snapshotter[T any] struct {
	cluster *cluster.Cluster
	env     node.Env
	serve   func(T, *bus.Failure)

	waiting []*Reader[T] // for a cut that has not resumed yet
	joined  []*Reader[T] // for the one that has
	making  *Snapshot
	open    []*Snapshot // ascending, with the one that is being made
	last    uint64

	asked     map[*cluster.Link]time.Duration // when each was first asked for a sign of life
	lagging   map[string]lag                  // by branch, until it answers a MARK
	markedAt  time.Duration                   // when the last cut began
	notBefore time.Duration
	pause     time.Duration
	clashes   int // in a row, with other coordinators' cuts
}

// lag is how many MARKs in a row a branch has not answered, and when the last was given up.
type lag struct {
	misses int
	at     time.Duration
}

// New returns a Cutter. It calls serve when a reader has its cut, or with why it gets none.
func New[T any](c *cluster.Cluster, env node.Env, serve func(T, *bus.Failure)) *Snapshotter[T] {
	return &Snapshotter[T]{cluster: c, env: env, serve: serve, pause: usualPause, lagging: map[string]lag{}}
}

// Want asks for a cut of an instant after now. Needs is the branches that the reader is known to read. Leave must follow.
func (k *Snapshotter[T]) Want(now node.Now, owner T, needs []string) *Reader[T] {
	r := &Reader[T]{owner: owner, needs: needs, since: now.Mono}
	k.waiting = append(k.waiting, r)
	return r
}

// Share returns another reader of a reader's cut, which that must have and not have left. Leave must follow.
func (k *Snapshotter[T]) Share(r *Reader[T]) *Reader[T] {
	r.cut.readers++
	return &Reader[T]{cut: r.cut}
}

// Leave ends a reader's wait, or its use of its cut.
func (k *Snapshotter[T]) Leave(r *Reader[T]) {
	if r.cut != nil && !r.left {
		k.release(r.cut)
	}
	r.left = true
}

func (k *Snapshotter[T]) release(c *Snapshot) {
	c.readers--
	if c.readers > 0 {
		return
	}
	k.open = slices.DeleteFunc(k.open, func(other *Snapshot) bool { return other == c })
	for _, p := range c.parts {
		k.drop(c, p)
	}
}

// drop tells a branch once. The heartbeat covers the loss of that.
func (k *Snapshotter[T]) drop(c *Snapshot, p *Part) {
	if p.marked {
		p.marked = false
		k.env.Port.Send(p.link.Ops, &bus.Message{Kind: bus.KindDrop, Snapshot: c.N, Tokens: []bus.FencingToken{p.Token}})
	}
}

// Progress tells which cuts are finished with, or is nil if there has been none.
func (k *Snapshotter[T]) Progress() *bus.Progress {
	if k.last == 0 {
		return nil
	}
	p := &bus.Progress{High: k.last}
	for _, c := range k.open {
		p.Keep(c.N)
	}
	return p
}

// Receive takes a branch's MARKED or RESUMED.
func (k *Snapshotter[T]) Receive(now node.Now, branch string, m *bus.Message) {
	c := k.making
	if _, lags := k.lagging[branch]; lags && m.Kind == bus.KindBarrierAck {
		delete(k.lagging, branch)
		if m.Snapshot == k.last {
			k.pause = pauseFor(now.Mono - k.markedAt) // it is slow, and not gone
		}
	}
	if c == nil || c.N != m.Snapshot || c.resumed != (m.Kind == bus.KindResumed) {
		return
	}
	p := c.Part(branch)
	if p == nil || !p.pending {
		return
	}
	p.pending = false
	p.link.Hear(now)
	switch {
	case m.Retry && !c.resumed:
		k.clash(now)
	case m.Failure != nil && m.Failure.Handover:
		p.miss(m.Failure)
	case m.Failure != nil && c.resumed && m.Failure.Cause != bus.SnapshotTooOld: // another try would be past the same limit
		p.miss(m.Failure)
		k.pause = min(2*k.pause, node.LongestPause)
	case m.Failure != nil:
		p.Failure = m.Failure
	case c.resumed:
		p.answers = make(map[bus.TxnID]bus.Standing, len(m.Votes))
		for _, v := range m.Votes {
			p.answers[v.Txn] = v.Standing
		}
	default:
		p.noted = m.Votes
	}
}

func pauseFor(roundTrip time.Duration) time.Duration {
	return min(max(4*roundTrip, usualPause), node.LongestPause)
}

// clash gives up a cut that has met another coordinator's, which may be giving up too. Each tries again at a random time.
func (k *Snapshotter[T]) clash(now node.Now) {
	k.clashes++
	most := min(max(now.Mono-k.making.began, leastGap)<<min(k.clashes, 8), usualPause)
	k.notBefore = now.Mono + time.Duration(k.env.Rand.Int64N(int64(most)))
	k.release(k.making)
	k.making = nil
	waiting := k.waiting
	k.waiting = nil
	for _, r := range waiting {
		switch {
		case r.left:
		case now.Mono-r.since < neededPatience:
			k.waiting = append(k.waiting, r)
		default:
			k.serve(r.owner, &bus.Failure{Cause: bus.Busy, Detail: "the branches are taken up with other coordinators' snapshots"})
		}
	}
}

// Flush moves the cuts on, and returns when to call it again.
func (k *Snapshotter[T]) Flush(now node.Now) time.Duration {
	for {
		if k.making == nil {
			if wake, begun := k.begin(now); !begun {
				return wake
			}
		}
		if wake, waits := k.await(now); waits {
			return wake
		}
		if k.making.resumed {
			k.finish(now)
		} else {
			k.resume(now)
		}
	}
}

// await sends, or sends again, what the cut awaits answers to. It gives up on the branches that are too late.
func (k *Snapshotter[T]) await(now node.Now) (wake time.Duration, waits bool) {
	c := k.making
	send := c.sentAgain.Due(now, k.pause/8)
	wake = c.sentAgain.At
	for _, p := range c.parts {
		if !p.pending {
			continue
		}
		deadline := c.began + k.timeFor(p)
		switch {
		case p.link.Moving() || p.link.Succeeds(p.Token):
			p.miss(p.link.Handover())
			continue
		case now.Mono >= deadline || p.link.Down() != "" || !node.SameOwner(p.Token, p.link.FencingToken) || p.Token.Link != p.link.Link:
			p.miss(tooLate(p.Token.Branch))
			if !c.resumed {
				k.lagging[p.Token.Branch] = lag{k.lagging[p.Token.Branch].misses + 1, now.Mono}
			}
			continue
		case !send:
		case c.resumed:
			k.env.Port.Request(p.link.Ops, &bus.Message{Kind: bus.KindResume, Snapshot: c.N, Tokens: []bus.FencingToken{p.Token}, Age: int64(c.began - k.markedAt), Votes: p.questions})
		default:
			k.env.Port.Request(p.link.Ops, &bus.Message{Kind: bus.KindBarrier, Snapshot: c.N, Tokens: []bus.FencingToken{p.Token}, Age: int64(k.pause)})
		}
		wake, waits = min(wake, deadline), true
	}
	return wake, waits
}

// timeFor returns how long a branch has for the answer that is awaited.
func (k *Snapshotter[T]) timeFor(p *Part) time.Duration {
	switch {
	case !k.making.resumed:
		return k.pause / 2
	case anyNeeds(k.joined, p.Token.Branch):
		return proofTime
	}
	return patience
}

func anyNeeds[T any](readers []*Reader[T], branch string) bool {
	return slices.ContainsFunc(readers, func(r *Reader[T]) bool { return slices.Contains(r.needs, branch) })
}

// resume is the cut's instant: every branch that is to have it is paused now. So all who have asked until now may read it.
func (k *Snapshotter[T]) resume(now node.Now) {
	c, took := k.making, now.Mono-k.making.began
	k.joined, k.waiting = k.waiting, nil
	k.clashes = 0
	if !slices.ContainsFunc(c.parts, func(p *Part) bool { return p.marked && p.missed }) {
		k.pause = pauseFor(took)
	}
	k.notBefore = now.Mono + min(max(gapFactor*took, leastGap), node.LongestPause)
	c.resumed, c.began, c.sentAgain = true, now.Mono, node.Timer{}
	c.dealQuestions()
	for _, p := range c.parts {
		if p.pending = p.Failure == nil; !p.pending {
			k.drop(c, p)
		}
	}
}

func (k *Snapshotter[T]) finish(now node.Now) {
	c, joined := k.making, k.joined
	k.making, k.joined = nil, nil
	c.judge()
	for _, r := range joined {
		switch {
		case r.left:
		case slices.ContainsFunc(c.parts, func(p *Part) bool { return p.missed && r.waitsFor(now, p.Token.Branch) }):
			k.waiting = append(k.waiting, r)
		default:
			r.cut = c
			c.readers++
			k.serve(r.owner, nil)
		}
	}
	k.release(c)
}

// waitsFor reports whether the reader would rather go on waiting than do without a branch.
func (r *Reader[T]) waitsFor(now node.Now, branch string) bool {
	waited := now.Mono - r.since
	return waited < patience || waited < neededPatience && slices.Contains(r.needs, branch)
}
