package history

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// Keyed returns the latest few plans that have an idempotency key.
func (w *Workload) Keyed() []Plan { return w.keyed }

// addKey gives a plan an idempotency key, which now and then is an earlier transaction's.
func (w *Workload) addKey(r *rand.Rand, p *Plan) {
	w.serial++
	n := w.serial - r.IntN(8)/7
	name, branch := w.Prefix+"once"+strconv.Itoa(n), w.Branches[n%len(w.Branches)]
	switch {
	case !p.Whole:
		p.Ops, p.Data = once.At(branch, name, fingerprints[r.IntN(2)], p.Ops), []byte(strings.Repeat(name, r.IntN(3)))
	case r.IntN(3) == 0 && w.Backup == 0 || w.Large > 0:
		// A key that names no branch. It is left out where backups list keys by branch, since the model does not track its branches.
		// Large transactions always take it, since a key on a branch stores what was read, which can be too much. Its name is never
		// an earlier one: in memory, two coordinators may know no branch in common.
		p.Ops = once.Everywhere(w.Prefix+"anywhere"+strconv.Itoa(w.serial), p.Ops)
	default:
		p.Ops = once.At(branch, name, []string{"", fingerprints[0]}[r.IntN(2)], p.Ops)
	}
}

var fingerprints = [...]string{"f", "g"}

// Fingerprint returns the one that the workload has given an idempotency key, or "".
func Fingerprint(key *bus.Op) string {
	for _, f := range fingerprints {
		if once.At("", "", f, nil).IdempotencyKey().Text == key.Text {
			return f
		}
	}
	return ""
}

// again returns a recent plan that has an idempotency key. Under a fingerprint it may have other operations, and under a
// key that names no branch the same in another order.
func (w *Workload) again(r *rand.Rand) Plan {
	p := w.keyed[r.IntN(len(w.keyed))]
	if Fingerprint(p.Ops.IdempotencyKey()) != "" && r.IntN(2) == 0 {
		p.Ops = bus.Ops(w.ops(r)).WithIdempotencyKey(*p.Ops.IdempotencyKey())
	}
	if p.Ops.KeyedEverywhere() && r.IntN(2) == 0 {
		ops := slices.Clone(p.Ops.Body())
		r.Shuffle(len(ops), func(i, j int) { ops[i], ops[j] = ops[j], ops[i] })
		p.Ops = once.Everywhere(p.Ops.IdempotencyKey().Name, ops)
	}
	return p
}
