// Package drain is the stages of a coordinator's orderly stop: how long each may take, and which transactions may go on in it.
//
// A coordinator that is to stop has left its queue groups, and tells its clients to move. It finishes the work that it has. After
// a while it aborts what is left of the sessions' transactions, which their clients can run again elsewhere. A transaction
// without a session has nobody to do that for it, and so gets longer. Last it waits for the commits in flight.
//
// It owns the stage and its deadline. It imports bus, node and txn.
package drain

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
)

// Least is the shortest time that open transactions get, and sessionsTime the longest that those of sessions do.
const Least, sessionsTime = 100 * time.Millisecond, 500 * time.Millisecond

// Stage is how far a stop has come. The stages follow each other in this order.
type Stage uint8

// The stages.
const (
	Serving         Stage = iota // no stop has been asked for
	Finishing                    // sessions may begin no new transaction
	SessionlessOnly              // the sessions' transactions are aborted
	CommitsOnly                  // all are aborted, but for those that may have committed
	Stopped
)

// Drain is one coordinator's stop. Make one with New.
type Drain struct {
	coord string
	limit time.Duration

	stage           Stage
	began, deadline time.Duration
}

// New returns the Drain of a coordinator that is Serving. Limit is how long open transactions may go on once it is to stop.
func New(coord string, limit time.Duration) *Drain { return &Drain{coord: coord, limit: limit} }

// Stage returns the present stage.
func (d *Drain) Stage() Stage { return d.stage }

// Deadline returns when the present stage ends at the latest.
func (d *Drain) Deadline() time.Duration { return d.deadline }

// Advance enters the next stage.
func (d *Drain) Advance(now time.Duration) {
	d.stage++
	switch d.stage {
	case Finishing:
		d.began = now
		d.deadline = now + min(max(d.limit, Least), sessionsTime)
	case SessionlessOnly:
		d.deadline = d.began + d.limit
	case CommitsOnly:
		d.deadline = now + node.DrainTime
	default:
		invariant.Check(d.stage == Stopped, "no stage follows the stop")
	}
}

// Allows reports whether a transaction may go on.
func (d *Drain) Allows(t *txn.Txn) bool {
	return d.stage < SessionlessOnly || t.Client() == txn.Sessionless && d.stage < CommitsOnly
}

// Accepts reports whether a transaction may start on the request that has just come.
func (d *Drain) Accepts(t *txn.Txn) bool {
	return d.Allows(t) && (d.stage == Serving || t.Client() == txn.Sessionless || t.Request.Seq > 1)
}

// Failure returns the failure of a transaction that may not. It tells a client to try another coordinator.
func (d *Drain) Failure() *bus.Failure {
	return &bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + d.coord + " is stopping", Handover: true}
}
