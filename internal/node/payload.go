package node

import (
	"cmp"
	"maps"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// A connection knows only its own server's max_payload. A message that is too large for another server on its way is
// lost, and takes the whole leaf link down with it. So a Port keeps to the least of what it knows:
//
//   - its own limit, which it advertises in its heartbeats;
//   - the limits that others advertise. A node's holds for all that is sent, and a client's for that client;
//   - for each subject, about a quarter of the size of a message that has had to be resent. That finds a server in the
//     middle, to which no node is connected. A wrong guess costs only smaller pieces.
const (
	// UsualPayload is NATS's default. No frame is larger, so such a limit is not advertised.
	UsualPayload = 1 << 20
	// An advertised limit holds for one to two advertisedTimes after it was last heard, and a guess for guessTime.
	advertisedTime, guessTime = 30 * time.Second, 10 * time.Minute
	// watchTime is how long a large message is remembered, in order to notice that it is resent.
	watchTime = 5 * time.Second
	// A guess stays at leastGuess or above, so that batching still pays, unless a message has been resent manyCopies times.
	leastGuess, manyCopies = 4 << 10, 6
)

var maxPaths = threshold.New("node.maxPaths", 4096, 1, 3)

// payloadLimits is what a Port knows of the limits on its messages.
type payloadLimits struct {
	thresholds threshold.Set

	own        int
	advertised [2]int // the least that nodes have advertised, in this advertisedTime and in the one before
	rotateAt   time.Duration
	paths      map[string]*path // by subject
}

// path is what is known of the limit on the way to one subject.
type path struct {
	advertised, guess       int
	advertisedAt, guessedAt time.Duration
	// Two large messages are watched, since neither is enough. The latest may be displaced by the next before it is resent, and
	// the largest may be one that got through.
	latest, largest watched
}

// watched is a message that was part of a large NATS message.
type watched struct {
	id           identity
	at           time.Duration
	size, copies int
}

// identity is what a message and its resends have in common. The zero value stands for one that is never resent.
type identity struct {
	kind bus.Kind
	txn  bus.TxnID
	ref  bus.Ref
	seq  uint64 // the request's number, or between nodes its count of operations
}

func identityOf(m *bus.Message) identity {
	switch m.Kind {
	case bus.KindRequest, bus.KindExecute, bus.KindResult, bus.KindReply, bus.KindOutcome, bus.KindVerdict:
		return identity{m.Kind, m.Txn, m.Ref, m.Seq}
	default:
		return identity{}
	}
}

// least returns the least of the limits that are not zero.
func least(limits ...int) int {
	limit := UsualPayload
	for _, l := range limits {
		limit = min(limit, cmp.Or(l, limit))
	}
	return max(limit, bus.MinPayload)
}

// shared returns the limit for all subjects.
func (p *payloadLimits) shared() int { return least(p.own, p.advertised[0], p.advertised[1]) }

// forPath returns the limit for a path, which may be nil.
func (p *payloadLimits) forPath(to *path) int {
	if to == nil {
		return p.shared()
	}
	// A receiver combines the pieces of all copies of a frame that have the same count of pieces. Lowering the limit only by
	// halving gives each size of piece another count, so pieces of different sizes are never mixed.
	limit := least(p.shared(), to.advertised)
	for to.guess != 0 && limit > to.guess && limit/2 >= bus.MinPayload {
		limit /= 2
	}
	return limit
}

// advertise returns the limit that a kind of message carries, or zero. A node passes the limits that it has heard on to clients
// only: among nodes they would circulate, and never expire.
func (p *payloadLimits) advertise(kind bus.Kind) uint64 {
	limit := UsualPayload
	switch kind {
	case bus.KindView:
		limit = p.shared()
	case bus.KindHello, bus.KindPing, bus.KindBeat, bus.KindStatus, bus.KindPresence:
		limit = least(p.own)
	default:
	}
	return uint64(limit % UsualPayload)
}

// learn records the limit that a message advertises.
func (p *payloadLimits) learn(now time.Duration, reply string, m *bus.Message) {
	limit := least(int(min(m.MaxPayload, UsualPayload)))
	if m.Kind == bus.KindHello || m.Kind == bus.KindPing {
		if limit >= least(p.own) {
			return
		}
		if to := p.pathTo(reply); to != nil {
			to.advertised, to.advertisedAt = limit, now
			return
		}
	}
	p.advertised[0] = least(p.advertised[0], limit)
}

// pathTo returns a subject's path, which it adds if need be, or nil if there are too many.
func (p *payloadLimits) pathTo(subject string) *path {
	to := p.paths[subject]
	if to == nil && len(p.paths) < p.thresholds.Of(maxPaths) {
		to = &path{}
		p.paths[subject] = to
	}
	return to
}

// sent notes that a NATS message of this size has had all or part of a message in it.
func (to *path) sent(now time.Duration, id identity, size int) {
	if id != to.latest.id {
		to.latest = watched{id: id, at: now, size: size}
	}
	if id != to.largest.id && (size > to.largest.size || now-to.largest.at > watchTime) {
		to.largest = watched{id: id, at: now, size: size}
	}
}

// narrow lowers the guess if a message is a resend of a watched one, and reports whether it did.
func (to *path) narrow(now time.Duration, id identity) bool {
	w := &to.largest
	if id != w.id {
		w = &to.latest
	}
	if id != w.id || now-w.at < firstResend/2 {
		return false
	}
	w.at = now
	w.copies++
	floor := leastGuess
	if w.copies >= manyCopies {
		floor = bus.MinPayload
	}
	if w.size <= floor {
		return false
	}
	w.size = max(w.size/3, floor)
	to.guess, to.guessedAt = least(to.guess, w.size), now
	return true
}

// expire forgets what has not been heard lately.
func (p *payloadLimits) expire(now time.Duration) {
	if now < p.rotateAt {
		return
	}
	p.advertised, p.rotateAt = [2]int{0, p.advertised[0]}, now+advertisedTime
	maps.DeleteFunc(p.paths, func(_ string, to *path) bool {
		if now-to.advertisedAt > advertisedTime {
			to.advertised = 0
		}
		if now-to.guessedAt > guessTime {
			to.guess = 0
		}
		return to.advertised == 0 && to.guess == 0 && now-max(to.latest.at, to.largest.at) > watchTime
	})
}
