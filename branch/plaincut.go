package branch

import (
	"math"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/cuts"
	"github.com/txbus/txbus/bus"
)

// Nobody knows a plain-text transaction's other branches, so its votes cannot place it before or after a cut. It takes
// effect at its first COMMIT instead. A pause puts those off, and every branch is asked whether it has had one for the name.

const (
	// maxDeferredBytes bounds the requests that wait for the end of a pause. Past it the cut is given up.
	maxDeferredBytes = 8 << 20
	// clockSlack covers two branches' measuring the same time apart.
	clockSlack = 5 * time.Second
)

type deferred struct {
	reply string
	text  []byte
}

func (d *plainDesk) putOff(reply string, text []byte) {
	d.deferred = append(d.deferred, deferred{reply, slices.Clone(text)})
	d.deferredBytes += 64 + len(reply) + len(text)
	if paused := d.p.cuts.Paused(); d.deferredBytes > maxDeferredBytes {
		d.p.cuts.Drop(func(c *cuts.Cut) bool { return c == paused })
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
		return math.MaxInt64
	}
	return d.p.now.Mono - t.votedAt
}

// hadCommitted is hadVoted for a name that has been prepared elsewhere for some time.
func (d *plainDesk) hadCommitted(name string, preparedFor time.Duration) bus.Standing {
	switch t := d.byName[name]; {
	case t != nil && t.state == committed:
		return bus.Prepared
	case t == nil && len(d.committed) >= keepCommitted/2 && d.p.now.Mono-d.committed[0].votedAt-clockSlack < preparedFor:
		// The list may have been full, before a restart thinned it out, and all that it has is too recent to rule the name out.
		return bus.Unknown
	}
	return bus.Running
}
