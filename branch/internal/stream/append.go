package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/node"
)

// appender publishes appends straight from the machine's goroutine. Every commit waits for one, and the library's
// Publish would put two more hand-offs in its way. The stream has been opened by then, since a read comes first.
type appender struct {
	log     *Log
	deliver func(node.LogResult)
	inbox   string // each append's reply subject is this and its ID
	sub     *nats.Subscription
	stored  atomic.Uint64 // the last entry that has been acknowledged
	grown   chan struct{} // has a token after that has changed

	mu      sync.Mutex
	pending map[uint64]*pendingAppend
}

type pendingAppend struct {
	seq     uint64
	timeout *time.Timer
}

func newAppender(log *Log, deliver func(node.LogResult)) (a *appender, err error) {
	a = &appender{log: log, deliver: deliver, inbox: log.conn.NewInbox() + ".", pending: map[uint64]*pendingAppend{}, grown: make(chan struct{}, 1)}
	if a.sub, err = log.conn.Subscribe(a.inbox+"*", a.onAck); err != nil {
		return nil, fmt.Errorf("subscribing for JetStream's acknowledgements: %w", err)
	}
	return a, nil
}

func (a *appender) send(r node.LogRequest) {
	id := r.ID
	fail := func(err error) {
		if a.take(id) != nil {
			a.deliver(node.LogResult{ID: id, Err: explain(err)})
		}
	}
	a.mu.Lock()
	a.pending[id] = &pendingAppend{seq: r.Seq, timeout: time.AfterFunc(requestTime, func() { fail(context.DeadlineExceeded) })}
	a.mu.Unlock()
	if err := a.log.conn.PublishMsg(&nats.Msg{
		Subject: a.log.subject, Reply: a.inbox + strconv.FormatUint(id, 10), Data: r.Data,
		Header: nats.Header{jetstream.ExpectedLastSeqHeader: {strconv.FormatUint(r.Seq-1, 10)}},
	}); err != nil {
		fail(err)
	}
}

// take ends the wait for an append. It returns nil if that has ended already.
func (a *appender) take(id uint64) *pendingAppend {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.pending[id]
	if delete(a.pending, id); p != nil {
		p.timeout.Stop()
	}
	return p
}

func (a *appender) onAck(msg *nats.Msg) {
	id, _ := strconv.ParseUint(strings.TrimPrefix(msg.Subject, a.inbox), 10, 64) // zero is no append's
	p := a.take(id)
	if p == nil {
		return
	}
	result := node.LogResult{ID: id}
	var api *jetstream.APIError
	if err := a.check(msg.Data, p.seq); errors.As(err, &api) && (api.ErrorCode == errWrongSequence || api.ErrorCode == errWrongSequenceBusy) {
		result.Conflict = true
	} else if err != nil {
		result.Err = explain(err)
	} else {
		a.stored.Store(p.seq)
		signal(a.grown)
	}
	a.deliver(result)
}

func (a *appender) check(data []byte, seq uint64) error {
	var ack struct {
		jetstream.PubAck
		Error *jetstream.APIError `json:"error"`
	}
	switch {
	case json.Unmarshal(data, &ack) != nil:
		return jetstream.ErrNoStreamResponse // "no responders" is an empty message
	case ack.Error != nil:
		return ack.Error
	case ack.Sequence != seq || ack.Stream != a.log.name:
		return fmt.Errorf("entry %d was stored as %d of stream %s", seq, ack.Sequence, ack.Stream)
	}
	return nil
}

func (a *appender) stop() {
	_ = a.sub.Unsubscribe() // fails only on a closed connection
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, p := range a.pending {
		p.timeout.Stop()
	}
}
