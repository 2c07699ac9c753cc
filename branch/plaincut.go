package branch

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// Nobody knows a plain-text transaction's other branches, so its votes cannot place it before or after a cut. It takes
// effect at its first COMMIT instead. A pause puts those off, and every branch is asked whether it has had one for the name.

// maxDeferredBytes bounds the requests that wait for the end of a pause. Past it the cut is given up.
var maxDeferredBytes = threshold.New("plain.maxDeferredBytes", 8<<20, 0, 150)

// longAgo is how long a vote from the log has been prepared, for all that is known.
const longAgo = 100 * 365 * 24 * time.Hour

type deferred struct {
	reply string
	text  []byte
}

func (d *plainDesk) putOff(reply string, text []byte) {
	d.deferred = append(d.deferred, deferred{reply, slices.Clone(text)})
	d.deferredBytes += 64 + len(reply) + len(text)
	if paused := d.p.cuts.Paused(); d.deferredBytes > d.p.env.Thresholds.Of(maxDeferredBytes) {
		d.p.cuts.Drop(func(c *snapshot.Snapshot) bool { return c == paused })
	}
}

func (d *plainDesk) resume() {
	requests := d.deferred
	d.deferred, d.deferredBytes = nil, 0
	for _, r := range requests {
		d.receive(r.reply, r.text)
	}
}

// preparedFor returns how long ago a transaction voted, at most.
func (d *plainDesk) preparedFor(t *txn) time.Duration {
	if t.replayed {
		return longAgo
	}
	return d.p.now.Mono - t.votedAt
}

// hadCommitted is hadVoted for a name that is prepared elsewhere. Its vote there was so long before this branch's marker, give
// or take the slack.
func (d *plainDesk) hadCommitted(name string, markedAt, before, slack time.Duration) bus.Standing {
	slack += before / 1000 // two clocks do not run quite alike
	switch t, voted := d.lastCommit[name], markedAt-before; {
	case t == nil && d.forgottenAt < voted-slack:
		return bus.Running
	case t != nil && !t.replayed && before < longAgo && t.votedAt > voted+slack:
		return bus.Prepared
	}
	return bus.Unknown // it may have been forgotten, or the commit may be of an earlier transaction with that name
}
