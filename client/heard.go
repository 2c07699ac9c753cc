package client

import (
	"sync"
	"time"
)

// lastHeard is when each branch has last answered any of a Client's watchers.
type lastHeard struct {
	mu sync.Mutex
	at map[string]time.Time
}

func (h *lastHeard) note(branch string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.at == nil {
		h.at = map[string]time.Time{}
	}
	h.at[branch] = time.Now()
}

func (h *lastHeard) since(branch string, t time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.at[branch].After(t)
}
