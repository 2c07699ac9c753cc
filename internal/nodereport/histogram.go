package nodereport

import "time"

// Histogram counts durations in buckets that double in width.
type Histogram struct {
	// Counts has those up to Bound(i) that no earlier bucket has. The last has no bound.
	Counts [18]uint64    `json:"counts"`
	Sum    time.Duration `json:"sum_ns"`
}

// Bound returns the upper end of bucket i: 125 µs, 250 µs and so on.
func Bound(i int) time.Duration { return 125 * time.Microsecond << i }

// Add counts d.
func (h *Histogram) Add(d time.Duration) {
	i := 0
	for i < len(h.Counts)-1 && d > Bound(i) {
		i++
	}
	h.Counts[i]++
	h.Sum += d
}
