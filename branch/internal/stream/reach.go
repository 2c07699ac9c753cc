package stream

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

// reach finds out why messages to a stream go unanswered. A leaf link that denies a subject tells nobody, so that looks like an
// outage, except that the stream still answers questions.
type reach struct {
	log    *Log
	stream string
	ctx    context.Context
	cancel context.CancelFunc

	mu        sync.Mutex
	asking    bool
	upUntil   time.Time
	complaint error // the connection's latest
}

func newReach(log *Log, stream string) *reach {
	ctx, cancel := context.WithCancel(context.Background())
	return &reach{log: log, stream: stream, ctx: ctx, cancel: cancel}
}

// explain returns the cause of natsreq.ErrNobody or natsreq.ErrSilent on one of the stream's subjects. It never waits: it goes by what
// the stream has said after an earlier failure, and asks again for the next.
func (r *reach) explain(subject string, err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.asking {
		r.asking = true
		go r.ask()
	}
	switch denied, publish := natsconn.Denied(r.complaint); {
	case time.Now().After(r.upUntil):
		return jsapi.Explain(err)
	case publish && denied == subject:
		return fmt.Errorf("%w: %s", natsreq.ErrDenied, subject)
	}
	return unreached(r.stream, subject, err)
}

func (r *reach) ask() {
	ctx, cancel := context.WithTimeout(r.ctx, jsapi.Patience/3)
	defer cancel()
	s, err := r.log.api.Stream(ctx, r.stream, "", r.log.cfg.Subjects.BranchControl("-"))
	complaint := r.log.conn.LastError()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.asking, r.complaint, r.upUntil = false, complaint, time.Time{}
	if err == nil && current(s) > s.Config.Replicas/2 {
		r.upUntil = time.Now().Add(upTime)
	}
}

// unreached returns the cause of a failure to hear from a stream that is up. Whoever else listens on the subject turns "nobody"
// into silence.
func unreached(stream, subject string, err error) error {
	switch {
	case errors.Is(err, natsreq.ErrNobody):
		return fmt.Errorf("stream %s is up, but messages on %s do not reach it: a leaf link or an account denies that subject, and must let it through", stream, subject)
	case errors.Is(err, natsreq.ErrSilent):
		return fmt.Errorf("stream %s is up, but does not answer on %s: a leaf link or an account may deny that subject, or else messages are lost or late", stream, subject)
	}
	return err
}
