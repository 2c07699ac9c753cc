// Package host runs the nodes of one process, a coordinator and some branches, as one: they start
// together, and when one fails all stop. It imports branch and coord.
package host

import (
	"context"
	"fmt"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
)

// Config lists the nodes to run.
type Config struct {
	Coordinator *coord.Config // nil for none
	Branches    []branch.Config
}

type server interface {
	Stop()
	Done() <-chan struct{}
	Err() error
}

// Host is the running nodes.
type Host struct {
	coordinator server
	branches    []server

	stop sync.Once
	done chan struct{}
	err  error
}

// Start runs the nodes on conn. The coordinator starts last, so that its first clients find the branches.
func Start(ctx context.Context, conn *nats.Conn, cfg Config) (*Host, error) {
	if err := checkNames(cfg.Branches); err != nil {
		return nil, err
	}
	h := &Host{done: make(chan struct{})}
	err := h.startBranches(ctx, conn, cfg.Branches)
	if err == nil && cfg.Coordinator != nil {
		var c *coord.Server
		if c, err = coord.Start(ctx, conn, *cfg.Coordinator); err == nil {
			h.coordinator = c
		}
	}
	if err != nil {
		h.Stop()
		return nil, err
	}
	for _, s := range append([]server{h.coordinator}, h.branches...) {
		if s != nil {
			go func() {
				<-s.Done()
				h.end(s.Err())
			}()
		}
	}
	return h, nil
}

func checkNames(branches []branch.Config) error {
	seen := map[string]bool{}
	for i := range branches {
		name, err := bus.BranchName(branches[i].Name)
		if err != nil {
			return err
		}
		if seen[name] {
			return fmt.Errorf("branch %s is named twice", name)
		}
		seen[name] = true
	}
	return nil
}

// startBranches starts them side by side, and returns the first error.
func (h *Host) startBranches(ctx context.Context, conn *nats.Conn, configs []branch.Config) (first error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	var wg sync.WaitGroup
	for _, cfg := range configs {
		wg.Go(func() {
			s, err := branch.Start(ctx, conn, cfg)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				h.branches = append(h.branches, s)
			} else if first == nil {
				first = err
				cancel()
			}
		})
	}
	wg.Wait()
	return first
}

// Stop ends the nodes, and returns when they have ended. It may be called more than once.
func (h *Host) Stop() { h.end(nil) }

// end stops the coordinator first, since its commits in flight need the branches.
func (h *Host) end(err error) {
	h.stop.Do(func() {
		if h.coordinator != nil {
			h.coordinator.Stop()
		}
		var wg sync.WaitGroup
		for _, s := range h.branches {
			wg.Go(s.Stop)
		}
		wg.Wait()
		h.err = err
		close(h.done)
	})
}

// Done is closed when the nodes have ended, by Stop or because one failed.
func (h *Host) Done() <-chan struct{} { return h.done }

// Err returns the failure that ended the nodes, or nil.
func (h *Host) Err() error {
	select {
	case <-h.done:
		return h.err
	default:
		return nil
	}
}
