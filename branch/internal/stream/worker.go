package stream

import (
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
)

// Worker carries out a machine's log requests without blocking it. It also runs an owner's chores: the note in the register, the purge
// of old events, and the search for a second log.
type Worker struct {
	log      *Log
	appender *appender
	deliver  func(node.LogResult)
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup

	// Descriptions have a queue of their own, so that they hold up no read.
	requests, describes queue
	// described has a channel for each chore, which is signalled after each description.
	described []chan struct{}
}

// queue is requests that are carried out one after another. The machine awaits one result at a time, which bounds it.
type queue struct {
	mu      sync.Mutex
	waiting []node.LogRequest
	wake    chan struct{}
}

// StartWorker starts a Worker that hands each result to deliver.
func StartWorker(log *Log, deliver func(node.LogResult)) (*Worker, error) {
	appender := &appender{loc: log.loc, notes: log.notes, secondLog: log.secondLog, reach: log.reach, deliver: deliver}
	if err := appender.start(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	w := &Worker{log: log, appender: appender, deliver: deliver, ctx: ctx, cancel: cancel}
	w.startChore(func() time.Duration { return log.shared.Prune(ctx, log.describer.members()) })
	if !log.loc.cfg.Alone {
		w.startChore(func() time.Duration {
			log.secondLog.refresh(ctx)
			return secondLogInterval
		})
	}
	for _, q := range []*queue{&w.requests, &w.describes} {
		q.wake = make(chan struct{}, 1)
		w.running.Go(func() { w.serve(ctx, q) })
	}
	w.running.Go(func() { log.notes.run(ctx) })
	return w, nil
}

// startChore runs chore after each description of the log, but no sooner than the pause that it has returned. Only an owner asks for
// descriptions all the time, so only an owner keeps at its chores.
func (w *Worker) startChore(chore func() (pause time.Duration)) {
	described := make(chan struct{}, 1)
	w.described = append(w.described, described)
	w.running.Go(func() {
		for {
			select {
			case <-w.ctx.Done():
				return
			case <-described:
			}
			pause := chore()
			select {
			case <-w.ctx.Done():
				return
			case <-time.After(pause):
			}
		}
	})
}

func (w *Worker) serve(ctx context.Context, q *queue) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-q.wake:
		}
		q.mu.Lock()
		requests := q.waiting
		q.waiting = nil
		q.mu.Unlock()
		for _, request := range requests {
			w.deliver(w.do(ctx, request))
		}
	}
}

func (w *Worker) do(ctx context.Context, r node.LogRequest) node.LogResult {
	l, result := w.log, node.LogResult{ID: r.ID}
	var err error
	switch r.Op {
	case node.LogOpen:
		err = l.opener.open(ctx, r.Existing)
		if err == nil {
			err = l.describer.describe(ctx, &result, true)
		}
		err = retry.FatalIfPermanent(err)
	case node.LogRead:
		err = l.reader.read(ctx, r, &result)
		if r.Limit > 1 && !r.ForAppend {
			err = retry.FatalIfPermanent(err)
		}
	case node.LogDescribe:
		err = l.describer.describe(ctx, &result, false)
		for _, chore := range w.described {
			natsconn.Signal(chore)
		}
	default:
		err = l.loc.js.Purge(ctx, l.loc.name, jetstream.StreamPurgeRequest{Sequence: r.Seq})
	}
	if err != nil {
		result.Err, result.Fatal = jsapi.Explain(err), retry.IsFatal(err)
	}
	return result
}

// Submit starts a request.
func (w *Worker) Submit(request node.LogRequest) {
	q := &w.requests
	switch request.Op {
	case node.LogAppend:
		w.appender.send(request)
		return
	case node.LogDescribe:
		q = &w.describes
	default:
	}
	q.mu.Lock()
	q.waiting = append(q.waiting, request)
	q.mu.Unlock()
	natsconn.Signal(q.wake)
}

// Relay starts a request to the stream of events or of changes. The machine bounds how many are under way.
func (w *Worker) Relay(request node.StreamRequest, deliver func(node.StreamResult)) {
	go func() { deliver(w.log.shared.Do(w.ctx, &request)) }()
}

// Stop abandons the requests in flight, and returns when the Worker has ended. It does not wait long for a goroutine
// that a stuck socket holds: nearly every method of a connection waits for a write in progress.
func (w *Worker) Stop() {
	w.cancel()
	w.appender.stop()
	ended := make(chan struct{})
	go func() {
		w.running.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(2 * lastNoteTime):
	}
}
