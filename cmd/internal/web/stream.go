package web

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/tools/trace"
)

// refreshTime is added to the time that a survey takes.
const refreshTime = 250 * time.Millisecond

// picture is all that the page shows. It is sent whole, so the page keeps no state but the user's choices.
type picture struct {
	Problems     []string    `json:"problems"`
	Warnings     []string    `json:"warnings"`
	Coordinators int         `json:"coordinators"`
	Deadlock     string      `json:"deadlock"`
	Samples      []sample    `json:"samples"`
	Branches     []branchRow `json:"branches"`
	Queues       []*queue    `json:"queues"`
	Waits        int         `json:"waits"`
	Txns         []*txn      `json:"txns"`
	Dropped      int         `json:"dropped"`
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
		asked := time.Now()
		status, err = inspect.Survey(ctx, s.conn, s.subjects, true, status)
		if err != nil {
			return
		}
		p := s.picture(status, asked)
		p.Txns, p.Dropped = recent.latest(time.Now())
		data, _ := json.Marshal(p) // these types always marshal
		_ = control.SetWriteDeadline(time.Now().Add(ioTime))
		if _, err := fmt.Fprintf(w, "data: %s\n\n", data); err != nil || control.Flush() != nil {
			return
		}
	}
}

// picture adds a survey to the history, and returns what the page shows of both.
func (s *Server) picture(status *inspect.Status, now time.Time) picture {
	p := picture{Problems: status.Problems, Warnings: status.Warnings, Branches: branchesOf(status)}
	p.Queues, p.Waits = queuesOf(status)
	var coordinators []nodereport.Report
	for i := range status.Nodes {
		if n := &status.Nodes[i]; n.IsCoordinator() {
			coordinators = append(coordinators, n.Report)
		}
	}
	p.Coordinators = len(coordinators)
	if len(status.Nodes) > 0 {
		p.Deadlock = status.Nodes[0].Policy.String()
	}
	s.history.record(now, coordinators)
	p.Samples = s.history.series(now)
	return p
}
