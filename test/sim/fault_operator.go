package sim

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// operator aborts transactions that it sees in `txbus locks`, and has the monitor check that the nodes keep to the outcome that they answer.
type operator struct {
	*World
	cluster *cluster
	monitor *monitor

	caller *Caller
	aborts int  // still to make
	acted  bool // it has asked for one
}

func (o *operator) start() {
	o.caller = o.StartCaller(&Host{Name: "operator"})
	o.aborts = sometimes(o.World, 0.25, 5)
}

// mayAbort is called for each message, so that aborts meet transactions at every stage.
func (o *operator) mayAbort() {
	if o.aborts > 0 && o.Chance(0.05) {
		o.aborts--
		o.After(o.Between(0, time.Millisecond), o.abort)
	}
}

func (o *operator) abort() {
	sl := pick(o.World, o.cluster.slots...)
	var parties []nodereport.LockRequestReport
	for _, lock := range sl.Report(true).Locks {
		parties = slices.Concat(parties, lock.Holders, lock.Waiters)
	}
	if len(parties) == 0 {
		return
	}
	id := parseID(pick(o.World, parties...).Txn)
	o.acted = true
	o.caller.Abort(id, sl.branch, func(answer string) {
		switch answer {
		case bus.Aborted.String():
			o.monitor.ends(id, bus.Aborted, "the operator")
		case bus.Committed.String():
			o.monitor.ends(id, bus.Committed, "the operator")
		case node.NotOpen, bus.Prepared.String(), bus.Unknown.String():
		default:
			o.Failf("the abort of %s is answered with %q", id, answer)
		}
	})
}

func parseID(name string) bus.TxnID {
	number, coord, ok := strings.Cut(strings.TrimPrefix(name, "tx"), "@")
	n, err := strconv.ParseUint(number, 10, 64)
	if !ok || err != nil {
		return bus.TxnID{Coord: name}
	}
	return bus.TxnID{Coord: coord, N: n}
}
