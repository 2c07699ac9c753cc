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
//   - its own limit, which it states in its heartbeats;
//   - the limits that others state. A node's holds for all that is sent, and a client's for that client;
//   - for each subject, about a quarter of the size of a message that has had to be sent again. That finds a server in the
//     middle, to which nobody is connected. A wrong guess costs only smaller pieces.
const (
	// UsualPayload is NATS's default. No frame is larger, so such a limit goes without saying.
	UsualPayload = 1 << 20
	// A stated limit holds for one to two statedTimes after it was last heard, and a guess for guessTime.
	statedTime, guessTime = 30 * time.Second, 10 * time.Minute
	// watchTime is how long a large message is watched for a copy.
	watchTime = 5 * time.Second
	// leastGuess keeps batches worth their while. Only a message that has been sent stubbornCopies times goes below it.
	leastGuess, stubbornCopies = 4 << 10, 6
)

var maxPaths = threshold.New("node.maxPaths", 4096, 1, 3)

// payloads is what a Port knows of the limits on its messages.
type payloads struct {
	thresholds threshold.Set

	own    int
	stated [2]int // the least that nodes have stated, in this statedTime and the last
	turnAt time.Duration
	paths  map[string]*path // by subject
}

// path is what is known of the way to one subject.
type path struct {
	stated, guess       int
	statedAt, guessedAt time.Duration
	// The latest large message may be one of many, which push each other out before any is repeated. The largest of
	// late may be one that got through.
	latest, largest watched
}

// watched is a message that was part of a large NATS message.
type watched struct {
	id           identity
	at           time.Duration
	size, copies int
}

// identity is what the copies of a message have in common. The zero value stands for one that is never sent again.
type identity struct {
	kind bus.Kind
	txn  bus.TxnID
	ref  bus.Ref
	seq  uint64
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
func (p *payloads) shared() int { return least(p.own, p.stated[0], p.stated[1]) }

// along returns the limit for a path, which may be nil.
func (p *payloads) along(to *path) int {
	if to == nil {
		return p.shared()
	}
	// A receiver puts together the pieces of all copies that have as many. Halving gives each size another count.
	limit := least(p.shared(), to.stated)
	for to.guess != 0 && limit > to.guess && limit/2 >= bus.MinPayload {
		limit /= 2
	}
	return limit
}

// statement returns the limit that a kind of message states, or zero. A node passes on only to clients what it has
// heard, since among nodes a limit would then never be forgotten.
func (p *payloads) statement(kind bus.Kind) uint64 {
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

// hear notes the limit that a message states.
func (p *payloads) hear(now time.Duration, reply string, m *bus.Message) {
	limit := least(int(min(m.MaxPayload, UsualPayload)))
	if m.Kind == bus.KindHello || m.Kind == bus.KindPing {
		if limit >= least(p.own) {
			return
		}
		if to := p.pathTo(reply); to != nil {
			to.stated, to.statedAt = limit, now
			return
		}
	}
	p.stated[0] = least(p.stated[0], limit)
}

// pathTo returns nil if there are too many.
func (p *payloads) pathTo(subject string) *path {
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

// narrow makes a guess if a message is a copy of a watched one, and reports whether it has.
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
	if w.copies >= stubbornCopies {
		floor = bus.MinPayload
	}
	if w.size <= floor {
		return false
	}
	w.size = max(w.size/3, floor)
	to.guess, to.guessedAt = least(to.guess, w.size), now
	return true
}

// age forgets what has not been heard lately.
func (p *payloads) age(now time.Duration) {
	if now < p.turnAt {
		return
	}
	p.stated, p.turnAt = [2]int{0, p.stated[0]}, now+statedTime
	maps.DeleteFunc(p.paths, func(_ string, to *path) bool {
		if now-to.statedAt > statedTime {
			to.stated = 0
		}
		if now-to.guessedAt > guessTime {
			to.guess = 0
		}
		return to.stated == 0 && to.guess == 0 && now-max(to.latest.at, to.largest.at) > watchTime
	})
}
