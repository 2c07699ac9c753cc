package stream

import (
	"context"
	"sync"

	"github.com/txbus/txbus/internal/node"
)

// Worker carries out a machine's log requests without blocking it. Reads and trims take turns on a goroutine of its own.
type Worker struct {
	appender *appender
	cancel   context.CancelFunc
	done     chan struct{}
	wake     chan struct{}

	mu    sync.Mutex
	queue []node.LogRequest
}

// StartWorker starts a Worker that hands each result to deliver.
func StartWorker(log *Log, deliver func(node.LogResult)) (*Worker, error) {
	appender, err := newAppender(log, deliver)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	w := &Worker{appender: appender, cancel: cancel, done: make(chan struct{}), wake: make(chan struct{}, 1)}
	go func() {
		defer close(w.done)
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
				deliver(log.do(ctx, request))
			}
		}
	}()
	return w, nil
}

// Submit queues a request, and never blocks. The machine awaits one result at a time, which bounds
// the queue.
func (w *Worker) Submit(request node.LogRequest) {
	if request.Op == node.LogAppend {
		w.appender.send(request)
		return
	}
	w.mu.Lock()
	w.queue = append(w.queue, request)
	w.mu.Unlock()
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// Stop abandons the request in flight, and returns when the Worker has ended.
func (w *Worker) Stop() {
	w.appender.stop()
	w.cancel()
	<-w.done
}
