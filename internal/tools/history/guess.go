package history

import (
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/txbus/txbus/bus"
)

// Each unknown outcome doubles the search, which tries first that all took effect. When there are many, few usually did.
const manyUnknown, mostGuessed = 10, 3

// fewTookEffect reports whether it has found an order in which at most mostGuessed of many unknown outcomes take effect. False
// proves nothing.
func fewTookEffect(txns []Txn, deadline time.Time) bool {
	var known, unknown []Txn
	for i := range txns {
		if txns[i].Standing == bus.Unknown {
			unknown = append(unknown, txns[i])
		} else {
			known = append(known, txns[i])
		}
	}
	for n := 0; n <= mostGuessed && len(unknown) >= manyUnknown; n++ {
		if fitsWith(known, n, unknown, deadline) {
			return true
		}
	}
	return false
}

// fitsWith reports whether the transactions have an order together with some n of the others.
func fitsWith(txns []Txn, n int, others []Txn, deadline time.Time) bool {
	left := time.Until(deadline)
	switch {
	case left <= 0:
		return false
	case n == 0:
		return porcupine.CheckOperationsTimeout(model, operations(txns), left) == porcupine.Ok
	}
	for i := range others {
		if fitsWith(append(slices.Clip(txns), others[i]), n-1, others[i+1:], deadline) {
			return true
		}
	}
	return false
}
