package backup

import (
	"context"
	"time"

	"github.com/txbus/txbus/internal/limits"
)

const (
	pause = 50 * time.Millisecond
	// A log that is nearly full makes room by a checkpoint, and the larger it is, the longer it waits between two. So a restore waits
	// for leastPatience, and a second more for each patienceBytes of its file.
	leastPatience, patienceBytes = 5 * time.Second, 1 << 20
	mostPatience                 = 5 * time.Minute
)

// pace sizes a restore's transactions: it halves the count of records after a refusal, and doubles it after a commit. It also bounds
// how long a branch may keep refusing.
type pace struct {
	records  int
	taken    int // by the latest try
	patience time.Duration
	since    time.Time // of the first refusal in a row
}

func newPace(fileBytes int64) pace {
	return pace{records: limits.ScanPage, patience: min(leastPatience+time.Duration(fileBytes/patienceBytes)*time.Second, mostPatience)}
}

// take returns how many of so many records to try.
func (p *pace) take(left int) int {
	p.taken = min(p.records, left)
	return p.taken
}

func (p *pace) succeeded() { p.records, p.since = min(2*p.records, limits.ScanPage), time.Time{} }

// backOff follows a refusal, and reports whether to try again.
func (p *pace) backOff(ctx context.Context) bool {
	if p.since.IsZero() {
		p.since = time.Now()
	}
	p.records = max(p.taken/2, 1)
	select {
	case <-ctx.Done():
		return false
	case <-time.After(pause):
		return time.Since(p.since) < p.patience
	}
}
