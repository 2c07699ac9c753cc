package sim

import "time"

// losses records which branches have lost state, and when: by a restart in memory, with their log, or by being forgotten. The checks
// must allow for that.
type losses struct {
	latest map[string]loss // by branch
	// gone is the branch that an operator forgets, for as long as it stays away.
	gone string
	// endLost has, by branch, what to call whenever that loses the end of its log.
	endLost map[string][]func()
}

// loss is when a branch last lost state. A transaction that is called later finds it as the loss has left it.
type loss struct {
	at    time.Duration
	total bool // nothing was left
}

func newLosses() *losses { return &losses{latest: map[string]loss{}, endLost: map[string][]func(){}} }

// none reports whether every branch is intact.
func (l *losses) none() bool { return len(l.latest) == 0 }

// intact reports whether a branch has never lost state.
func (l *losses) intact(branch string) bool {
	_, lost := l.latest[branch]
	return !lost
}

func (l *losses) isGone(branch string) bool { return branch != "" && branch == l.gone }

func (l *losses) onEndLost(branch string, f func()) { l.endLost[branch] = append(l.endLost[branch], f) }
