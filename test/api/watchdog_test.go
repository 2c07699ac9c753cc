package api

import (
	"bytes"
	"context"
	"iter"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/noderunner"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestAStuckBranchEndsAndItsStandbyServes(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{DataDir: t.TempDir()})
	release := make(chan struct{})
	defer close(release)
	cfg := branch.Config{Name: "C", NATSSync: branch.SyncAlways, OnCommit: func(string, iter.Seq2[string, int64]) { <-release }}
	stuck, err := branch.Start(t.Context(), o.Conn, cfg)
	must(t, err)
	defer stuck.Stop()
	cfg.OnCommit = nil
	standby, err := branch.Start(t.Context(), o.Conn, cfg)
	must(t, err)
	defer standby.Stop()
	o.AwaitBranches(t, "C")

	_, err = run(t, o.Client, client.Deposit("C.x", 5))
	must(t, err)
	select {
	case <-stuck.Done():
	case <-time.After(noderunner.StallTime + harness.Patience):
		t.Fatal("the stuck branch goes on")
	}
	if err := stuck.Err(); err == nil || !strings.Contains(err.Error(), "has made no progress for 15s") {
		t.Errorf("it ends with %v", err)
	}
	hasBalance(t, o.Client, "C.x", 5)
}

func TestARunnerEndsOnlyIfItsMachineIsStuck(t *testing.T) {
	t.Parallel()
	cluster, err := embedded.Start(t.Context(), embedded.Config{InMemory: true})
	must(t, err)
	defer cluster.Close()
	conn := harness.Connect(t, cluster.URL())
	start := func(limit time.Duration, logger *slog.Logger) *noderunner.Runner {
		runner, _, err := noderunner.New(conn, noderunner.Options{Stall: limit, Logger: logger})
		must(t, err)
		must(t, runner.Start(&batches{}, bus.Subjects{}))
		t.Cleanup(runner.Stop)
		return runner
	}
	var log bytes.Buffer
	idle, stuck := start(4*node.Tick, nil), start(8*node.Tick, slog.New(slog.NewTextHandler(&log, nil)))
	release := make(chan struct{})
	defer close(release)
	stuck.Post(func(node.Now) { <-release })
	select {
	case <-stuck.Done():
	case <-time.After(harness.Patience):
		t.Fatal("the stuck runner goes on")
	}
	if err := stuck.Err(); err == nil || !strings.Contains(err.Error(), "has made no progress for 4s") {
		t.Errorf("it ends with %v", err)
	}
	if !strings.Contains(log.String(), t.Name()) {
		t.Errorf("the log does not show where it is stuck:\n%s", &log)
	}
	if stuck.Post(func(node.Now) {}) || idle.Err() != nil {
		t.Errorf("the stuck runner takes more work, or the idle one has ended: %v", idle.Err())
	}
}

// pausedLog takes no record until it is resumed, and tells of each that waits.
type pausedLog struct {
	slog.Handler
	waiting, resumed chan struct{}
}

func (*pausedLog) Enabled(context.Context, slog.Level) bool { return true }

func (l *pausedLog) Handle(context.Context, slog.Record) error {
	l.waiting <- struct{}{}
	<-l.resumed
	return nil
}

// A branch in memory would lose its keys to a terminal that was paused.
func TestARunnerThatHasOnlyWaitedForItsLogGoesOn(t *testing.T) {
	t.Parallel()
	cluster, err := embedded.Start(t.Context(), embedded.Config{InMemory: true})
	must(t, err)
	defer cluster.Close()
	log := &pausedLog{Handler: slog.DiscardHandler, waiting: make(chan struct{}, 8), resumed: make(chan struct{})}
	runner, env, err := noderunner.New(harness.Connect(t, cluster.URL()), noderunner.Options{Stall: 2 * node.Tick, Logger: slog.New(log)})
	must(t, err)
	must(t, runner.Start(&batches{}, bus.Subjects{}))
	defer runner.Stop()

	runner.Post(func(node.Now) { env.Logger.Warn("trouble") })
	<-log.waiting // the machine
	<-log.waiting // the watchdog
	close(log.resumed)
	// Nor is it stuck if it is never idle, for twice as long as one turn may take.
	for range 40 {
		served := make(chan struct{})
		if !runner.Post(func(node.Now) { time.Sleep(node.Tick / 10); close(served) }) {
			<-runner.Done()
			t.Fatalf("it ends with %v", runner.Err())
		}
		select {
		case <-served:
		case <-runner.Done():
		}
	}
}
