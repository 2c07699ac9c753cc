package client

import (
	"sync"
	"time"
)

// lastAnswers records when each branch last answered any of a Client's watchers. A watcher whose own answer is late can tell from
// it that the branch is busy, and not down.
type lastAnswers struct {
	mu sync.Mutex
	at map[string]time.Time
}

func (h *lastAnswers) note(branch string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.at == nil {
		h.at = map[string]time.Time{}
	}
	h.at[branch] = time.Now()
}

func (h *lastAnswers) since(branch string, t time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.at[branch].After(t)
}
