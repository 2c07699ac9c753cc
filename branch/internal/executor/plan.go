package executor

import (
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// plannedPrefixes is how many scanned prefixes a plan tells apart. With more, it takes every key to be scanned.
var plannedPrefixes = threshold.New("executor.plannedPrefixes", 16, 0, 1)

// Plan picks each key's lock mode from all the operations that the write set will have, before the first is performed.
// Only a plan gives a key escrow. Taking the final mode at first use also avoids a promotion.
func (e *Executor[O]) Plan(ws *WriteSet[O], ops []bus.Op) {
	// A scan reads every key in its range, so the write set's own changes there must be known exactly.
	var prefixes []string
	for i := range ops {
		if ops[i].Verb.Spec().Target != bus.TargetPrefix || slices.Contains(prefixes, ops[i].Name) {
			continue
		}
		prefixes = append(prefixes, ops[i].Name)
		if len(prefixes) > e.thresholds.Of(plannedPrefixes) {
			prefixes = []string{""}
			break
		}
	}
	ws.neverScans = len(prefixes) == 0
	for i := range ops {
		op, spec := &ops[i], ops[i].Verb.Spec()
		if spec.Target != bus.TargetKey && spec.Target != bus.TargetIdempotencyKey {
			continue
		}
		a, mode := e.locks.accessFor(ws, op), bus.Shared
		switch {
		case spec.Lock == bus.LockEscrow && !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(op.Name, prefix) }):
			mode = a.planMove(op)
		case op.Verb.Writes() || op.ForUpdate:
			mode = bus.Exclusive
		}
		a.planMode(mode)
		if spec.Argument == bus.ArgAmountAs {
			e.locks.access(ws, op.Text).planMode(bus.Exclusive)
		}
	}
}

// planMode adds a mode to the plan. Two different ones make it Exclusive.
func (en *entry) planMode(mode bus.Mode) {
	if en.plan != 0 && en.plan != mode {
		mode = bus.Exclusive
	}
	en.plan = mode
}

// accountOfHold is access for the account of a hold that is being freed. That is known only once the hold is locked, so it joins
// the plan late.
func (m *lockManager[O]) accountOfHold(ws *WriteSet[O], name string) *access[O] {
	account := m.access(ws, name)
	if ws.neverScans {
		account.planMode(bus.Escrow)
	}
	return account
}
