package jsclient

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/natsreq"
)

// upTime is how long a stream counts as up after it has said so.
const upTime = 5 * time.Second

// Reachability finds out why messages to a stream go unacknowledged. A leaf node connection that denies a subject tells nobody. That
// looks like an outage, except that JetStream's API still answers for the stream.
type Reachability struct {
	js     *Client
	stream string
	ctx    context.Context
	cancel context.CancelFunc

	mu          sync.Mutex
	probing     bool
	upUntil     time.Time
	serverError error // the connection's latest
}

// NewReachability returns one for a stream. It must be closed.
func NewReachability(js *Client, stream string) *Reachability {
	ctx, cancel := context.WithCancel(context.Background())
	return &Reachability{js: js, stream: stream, ctx: ctx, cancel: cancel}
}

// Close abandons any probe.
func (r *Reachability) Close() { r.cancel() }

// Explain returns the cause of natsreq.ErrNobody or natsreq.ErrSilent on one of the stream's subjects. It never waits: it goes by the
// probe that an earlier failure has started, and starts another for the next.
func (r *Reachability) Explain(subject string, err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.probing {
		r.probing = true
		go r.probe()
	}
	switch denied, publish := natsconn.Denied(r.serverError); {
	case time.Now().After(r.upUntil):
		return jsapi.Explain(err)
	case publish && denied == subject:
		return fmt.Errorf("%w: %s", natsreq.ErrDenied, subject)
	}
	return Unreached(r.stream, subject, err)
}

func (r *Reachability) probe() {
	ctx, cancel := context.WithTimeout(r.ctx, jsapi.Patience/3)
	defer cancel()
	s, err := r.js.Info(ctx, r.stream)
	serverError := r.js.Conn().LastError()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.probing, r.serverError, r.upUntil = false, serverError, time.Time{}
	if err == nil && CurrentReplicas(s) > s.Config.Replicas/2 {
		r.upUntil = time.Now().Add(upTime)
	}
}

// Unreached returns the cause of a failure to hear from a stream that is up. Any other subscriber to the subject turns
// "no responders" into a timeout.
func Unreached(stream, subject string, err error) error {
	switch {
	case errors.Is(err, natsreq.ErrNobody):
		return fmt.Errorf("stream %s is up, but messages on %s do not reach it: a leaf link or an account denies that subject, and must let it through", stream, subject)
	case errors.Is(err, natsreq.ErrSilent):
		return fmt.Errorf("stream %s is up, but does not answer on %s: a leaf link or an account may deny that subject, or else messages are lost or late", stream, subject)
	}
	return err
}
