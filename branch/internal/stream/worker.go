package stream

import (
	"context"
	"sync"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// lastNoteTime is how long a Worker that stops waits for its last note in the register.
const lastNoteTime = 100 * time.Millisecond

// Worker carries out a machine's log requests without blocking it, and keeps the register up to date.
type Worker struct {
	log      *Log
	appender *appender
	cancel   context.CancelFunc
	running  sync.WaitGroup
	wake     chan struct{}

	mu    sync.Mutex
	queue []node.LogRequest // reads and trims, which take turns
}

// StartWorker starts a Worker that hands each result to deliver.
func StartWorker(log *Log, deliver func(node.LogResult)) (*Worker, error) {
	appender, err := newAppender(log, deliver)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	w := &Worker{log: log, appender: appender, cancel: cancel, wake: make(chan struct{}, 1)}
	w.running.Go(func() { w.serve(ctx, deliver) })
	w.running.Go(func() { w.keepRegister(ctx) })
	return w, nil
}

func (w *Worker) serve(ctx context.Context, deliver func(node.LogResult)) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.wake:
		}
		w.mu.Lock()
		queue := w.queue
		w.queue = nil
		w.mu.Unlock()
		for _, request := range queue {
			deliver(w.log.do(ctx, request))
		}
	}
}

// keepRegister notes the first append after a lull at once, later ones at intervals, and the last when it stops.
func (w *Worker) keepRegister(ctx context.Context) {
	var noted uint64
	note := func(ctx context.Context, patience time.Duration) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if seq := w.appender.stored.Load(); seq != noted && w.log.note(ctx, seq) == nil {
			noted = seq
		}
	}
	defer note(context.WithoutCancel(ctx), lastNoteTime)
	for rest := (<-chan time.Time)(nil); ; {
		grown := w.appender.grown
		if rest != nil {
			grown = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-grown:
		case <-rest:
		}
		if rest = nil; w.appender.stored.Load() != noted {
			note(ctx, requestTime)
			rest = time.After(registerInterval)
		}
	}
}

// Submit starts a request, and never blocks. The machine awaits one result at a time, which bounds the queue.
func (w *Worker) Submit(request node.LogRequest) {
	if request.Op == node.LogAppend {
		w.appender.send(request)
		return
	}
	w.mu.Lock()
	w.queue = append(w.queue, request)
	w.mu.Unlock()
	signal(w.wake)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Stop abandons the requests in flight, and returns when the Worker has ended.
func (w *Worker) Stop() {
	w.appender.stop()
	w.cancel()
	w.running.Wait()
}
