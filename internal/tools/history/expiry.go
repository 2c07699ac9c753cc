package history

import (
	"math"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
)

// No client sees a key expire, only that it has. So the model puts off each expiry until a transaction could tell, and then
// goes on both with and without it, as far as the times allow.

// expiries returns the states that s can have come to, just before the transaction.
func (t *Txn) expiries(s state) []state {
	states := []state{s}
	for _, c := range s {
		if c.life == 0 || t.latest() < c.holds || !t.couldTell(&c) {
			continue
		}
		var without []state
		for _, before := range states {
			without = append(without, slices.Clone(before).put(cell{key: c.key}))
		}
		if t.Call >= c.gone {
			states = nil
		}
		states = append(states, without...)
	}
	return states
}

// couldTell reports whether it may matter to the transaction that a cell is there.
func (t *Txn) couldTell(c *cell) bool {
	return slices.ContainsFunc(t.Ops, func(op bus.Op) bool {
		key := keyOf(&op)
		switch {
		case op.Verb.Spec().Target == bus.TargetPrefix:
			return strings.HasPrefix(c.key, key) || c.kind == bus.Held && strings.HasPrefix(c.account(), key)
		case op.Verb == bus.Hold && op.Branch+"."+op.Text == c.key:
			return true
		}
		return key == c.key || c.kind == bus.Held && key == c.account()
	})
}

// timeExpiries gives the expiries that the transaction has just set their times.
func (t *Txn) timeExpiries(after state) {
	for i := range after {
		if c := &after[i]; c.life != 0 && c.gone == 0 {
			branch, _, _ := strings.Cut(c.key, ".")
			c.holds, c.gone = max(t.Call, t.NotBefore[branch])+c.life, math.MaxInt64
			if t.ExpiresBy != 0 {
				c.gone = t.ExpiresBy + c.life
			}
		}
	}
}
