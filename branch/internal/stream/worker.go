package stream

import (
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
)

// Worker carries out a machine's log requests without blocking it, and keeps the register up to date.
type Worker struct {
	log      *Log
	appender *appender
	deliver  func(node.LogResult)
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup

	// A look has a queue of its own, so that it holds up no read.
	requests, looks queue
	// Each of these has a token after a look.
	looked, lookedForEvents chan struct{}
}

// queue is requests that take turns. The machine awaits one result at a time, which bounds it.
type queue struct {
	mu      sync.Mutex
	waiting []node.LogRequest
	wake    chan struct{}
}

// StartWorker starts a Worker that hands each result to deliver.
func StartWorker(log *Log, deliver func(node.LogResult)) (*Worker, error) {
	appender, err := newAppender(log, deliver)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	w := &Worker{log: log, appender: appender, deliver: deliver, ctx: ctx, cancel: cancel}
	w.looked, w.lookedForEvents = make(chan struct{}, 1), make(chan struct{}, 1)
	for _, q := range []*queue{&w.requests, &w.looks} {
		q.wake = make(chan struct{}, 1)
		w.running.Go(func() { w.serve(ctx, q) })
	}
	w.running.Go(func() { log.keepNotes(ctx) })
	w.running.Go(func() { log.pruner.run(ctx, w.lookedForEvents) })
	if !log.cfg.Alone {
		w.running.Go(func() { w.watchTwin(ctx) })
	}
	return w, nil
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
		err = final(l.open(ctx, r.Existing, &result))
	case node.LogRead:
		if err = l.read(ctx, r, &result); r.Limit > 1 && !r.Owning {
			err = final(err)
		}
	case node.LogLook:
		err = l.look(ctx, &result, false)
		natsconn.Signal(w.looked)
		natsconn.Signal(w.lookedForEvents)
	default:
		err = l.api.Purge(ctx, l.name, jetstream.StreamPurgeRequest{Sequence: r.Seq})
	}
	if err != nil {
		result.Err, result.Fatal = jsapi.Explain(err), isFatal(err)
	}
	return result
}

// watchTwin follows the looks, so that only an owner is at it all the time.
func (w *Worker) watchTwin(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.looked:
			w.log.watchTwin(ctx)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(twinInterval):
		}
	}
}

// Submit starts a request.
func (w *Worker) Submit(request node.LogRequest) {
	q := &w.requests
	switch request.Op {
	case node.LogAppend:
		w.appender.send(request)
		return
	case node.LogLook:
		q = &w.looks
	default:
	}
	q.mu.Lock()
	q.waiting = append(q.waiting, request)
	q.mu.Unlock()
	natsconn.Signal(q.wake)
}

// Relay starts a request to the stream of events or of changes. The machine bounds how many are under way.
func (w *Worker) Relay(request node.StreamRequest, deliver func(node.StreamResult)) {
	go func() { deliver(w.log.relay(w.ctx, &request)) }()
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
