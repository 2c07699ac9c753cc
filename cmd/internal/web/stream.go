package web

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/internal/tools/trace"
)

const (
	// refreshTime is added to the time that a survey takes.
	refreshTime = 250 * time.Millisecond
	maxWaits    = 40
)

// picture is all that the page shows. It is sent whole, so the page keeps no state but the user's choice.
type picture struct {
	*inspect.Status
	Waits   []wait `json:"waits"`
	Txns    []*txn `json:"txns"`
	Dropped int    `json:"dropped"`
}

type wait struct {
	Waiter  string `json:"waiter"`
	Blocker string `json:"blocker"`
	Key     string `json:"key"`
}

// stream sends pictures as server-sent events. The tap and the surveys last only as long as the request.
func (s *Server) stream(w http.ResponseWriter, r *http.Request) {
	select {
	case s.watchers <- struct{}{}:
		defer func() { <-s.watchers }()
	default:
		http.Error(w, "too many are watching", http.StatusServiceUnavailable)
		return
	}
	tap, err := trace.Listen(s.conn, s.prefix, false)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	defer tap.Close()
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	recent := newRecent()
	wg.Go(func() { recent.follow(ctx, tap) })

	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	control := http.NewResponseController(w)
	for status := (*inspect.Status)(nil); ; time.Sleep(refreshTime) {
		if status, err = inspect.Survey(ctx, s.conn, s.subjects, true, status); err != nil {
			return
		}
		p := picture{Status: status, Waits: waitsOf(status)}
		p.Txns, p.Dropped = recent.latest()
		data, _ := json.Marshal(p) // these types always marshal
		_ = control.SetWriteDeadline(time.Now().Add(ioTime))
		if _, err := fmt.Fprintf(w, "data: %s\n\n", data); err != nil || control.Flush() != nil {
			return
		}
	}
}

// waitsOf takes the waits out of a status, whose locks the page has no other use for.
func waitsOf(status *inspect.Status) []wait {
	waits := []wait{}
	locks, _ := status.Locks()
	for _, l := range locks {
		if l.WaitsFor != "" && len(waits) < maxWaits {
			waits = append(waits, wait{l.Txn, l.WaitsFor, l.Key})
		}
	}
	for i := range status.Nodes {
		status.Nodes[i].Locks = nil
	}
	return waits
}
