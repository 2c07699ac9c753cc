package sim

import (
	"time"

	"github.com/txbus/txbus/internal/nodereport"
)

// checkContention checks that the contended keys of a detailed report have each of the branch's waits once. Some may be
// missing only if they can have aged, or the list is full.
func checkContention(w *World, r *nodereport.Report) {
	waits, waiting := uint64(0), 0
	for _, c := range r.Contended {
		waits, waiting = waits+c.Waits, waiting+c.Waiting
	}
	complete := r.ContendedFor < time.Duration(w.threshold("hot.periodSeconds"))*time.Second && len(r.Contended) < w.threshold("hot.maxLeaders")
	if waits > r.LockWaits || waiting > r.Waiting || complete && (waits < r.LockWaits || waiting < r.Waiting) {
		w.Failf("%s has had %d waits, of which %d go on, but its contended keys are %+v", r.Name, r.LockWaits, r.Waiting, r.Contended)
	}
}
