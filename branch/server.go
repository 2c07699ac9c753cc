package branch

import (
	"cmp"
	"context"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/ownership"
	"github.com/txbus/txbus/branch/internal/stream"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/noderunner"
)

// Server is a running branch, or a standby for one.
type Server struct {
	runner *noderunner.Runner
	done   chan struct{}
}

// Start serves a branch on conn, which stays the caller's to close. It returns when the branch takes
// transactions or, if it is durable and has a live owner elsewhere, when it stands by. Ctx bounds only
// the start.
//
// A durable branch refuses to start unless it can know what an acknowledgement by NATS means: see Config.NATSMonitor.
// A branch in memory refuses to start if another process serves it, or if NATS holds a log for it.
func Start(ctx context.Context, conn *nats.Conn, cfg Config) (*Server, error) {
	if err := cfg.chooseStorage(); err != nil {
		return nil, err
	}
	subjects, err := cfg.normalize()
	if err != nil {
		return nil, err
	}
	options := noderunner.Options{Logger: cfg.Logger, Local: cfg.LocalCalls, MaxPayload: cfg.MaxPayload, Drain: cfg.Drain + ownership.SeekTime}
	if cfg.Durable || cfg.OnCommit == nil { // or else it may only be waiting for that, and to stop would lose its keys
		options.Stall = noderunner.StallTime
	}
	runner, env, err := noderunner.New(conn, options)
	if err != nil {
		return nil, err
	}
	log, err := stream.New(cmp.Or(cfg.LogConn, conn), stream.Config{
		Branch: cfg.Name, Prefix: cfg.Prefix, Subjects: subjects, Place: jsapi.Place{Domain: cfg.Domain, APIPrefix: cfg.APIPrefix},
		Replicas: cfg.Replicas, MaxBytes: cfg.MaxBytes, Alone: cfg.Sole, Starting: cfg.AwaitJetStream,
		Events: stream.Keep{Age: cfg.EventsAge, MaxBytes: cfg.EventsMaxBytes}, Changes: stream.Keep{Age: max(cfg.History, 0), MaxBytes: cfg.HistoryMaxBytes},
		Monitors: cfg.NATSMonitor, Unsafe: cfg.NATSSync == SyncUnsafe, Bus: conn, Logger: env.Logger,
	})
	if err != nil {
		return nil, err
	}
	err = cfg.checkSyncKnown(ctx, log)
	if err == nil {
		err = checkStart(ctx, conn, log, subjects, &cfg)
	}
	if err != nil {
		log.Close()
		return nil, err
	}

	var m node.Branch
	release := log.Close
	if cfg.Durable {
		worker, err := stream.StartWorker(log, func(result node.LogResult) {
			runner.Post(func(now node.Now) { m.LogDone(now, result) })
		})
		if err != nil {
			release()
			return nil, err
		}
		env.Log = worker.Submit
		env.Stream = func(request node.StreamRequest) {
			worker.Relay(request, func(result node.StreamResult) { runner.Post(func(now node.Now) { m.StreamDone(now, result) }) })
		}
		release = func() {
			worker.Stop()
			log.Close()
		}
	}
	m, err = NewMachine(cfg, env)
	if err == nil {
		err = runner.Start(m, subjects)
	}
	if err != nil {
		release()
		return nil, err
	}
	s := &Server{runner: runner, done: make(chan struct{})}
	go func() {
		<-runner.Done()
		release()
		close(s.done)
	}()
	if err := runner.Await(ctx); err != nil {
		<-s.done
		return nil, err
	}
	return s, nil
}

// Stop hands the branch to a standby if there is one, and lets the commits in flight finish. It returns when the
// branch has ended, within a second and Config.Drain. It may be called more than once.
func (s *Server) Stop() {
	s.runner.Stop()
	<-s.done
}

// Done is closed when the branch has ended, by Stop or by itself.
func (s *Server) Done() <-chan struct{} { return s.done }

// Err returns why the branch ended by itself, such as a damaged log or 15 s without progress. Otherwise it is nil.
func (s *Server) Err() error { return s.runner.Err() }
