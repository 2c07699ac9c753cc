// Package host runs the nodes of one process, a coordinator and some branches, on a NATS connection that it is given. They start
// together, and when one fails all stop.
//
// Package embedded uses it with a NATS server of its own, and `txbus serve` with an external one. It is not internal only because
// both must import it, and it is no promise: applications use branch.Start and coord.Start.
//
// It imports branch, coord and bus. It must not import client, or link nats-server.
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

// CoordinatorFor returns the config of a coordinator that runs beside a branch, with every field that the two have in common.
func CoordinatorFor(b *branch.Config) *coord.Config {
	return &coord.Config{
		Prefix: b.Prefix, Deadlock: b.Deadlock, Retention: b.Retention, Patience: b.Patience, Drain: b.Drain,
		Domain: b.Domain, APIPrefix: b.APIPrefix, MaxPayload: b.MaxPayload, LocalCalls: b.LocalCalls, Logger: b.Logger,
	}
}

// server is a running branch or coordinator.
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
		err = h.startCoordinator(ctx, conn, *cfg.Coordinator)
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

func (h *Host) startCoordinator(ctx context.Context, conn *nats.Conn, cfg coord.Config) error {
	c, err := coord.Start(ctx, conn, cfg)
	if err != nil {
		return err
	}
	h.coordinator = c
	return nil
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
