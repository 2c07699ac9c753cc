// Package retry tells the failures of JetStream that may pass from those that will not, and repeats a call until it knows which it has.
//
// It imports jsapi, natsreq and node.
package retry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

const (
	// ElectionTime covers an election of JetStream's leader.
	ElectionTime = 15 * time.Second
	// GraceTime is how long a fault must last before it is believed. A stream that seems lost may be being created, or the
	// answer may have come from a replica that lags.
	GraceTime = 3 * time.Second
)

// fatalError is a failure that trying again cannot mend.
type fatalError struct{ error }

// Is lets only node.ErrForgotten show through. Any other cause might be taken for one that passes.
func (e fatalError) Is(target error) bool {
	return errors.Is(target, node.ErrForgotten) && errors.Is(e.error, target)
}

// Fatalf returns an error that trying again cannot mend.
func Fatalf(format string, args ...any) error { return fatalError{fmt.Errorf(format, args...)} }

// IsFatal reports whether trying again is of no use.
func IsFatal(err error) bool { return errors.As(err, &fatalError{}) }

// FatalIfPermanent makes an error fatal if it says that there is no JetStream, or no permission to use it. It is for a process that
// is starting or loading. One that is serving waits for an operator instead.
func FatalIfPermanent(err error) error {
	for _, permanent := range []error{natsreq.ErrDenied, natsreq.ErrDeaf, jsapi.ErrAbsent, jsapi.ErrDisabled} {
		if errors.Is(err, permanent) {
			return fatalError{err}
		}
	}
	return err
}

// Do repeats try until it succeeds, fails for good, or has had ElectionTime. What prefixes the error in the last case.
func Do(ctx context.Context, what string, try func(context.Context) error) error {
	limited, cancel := context.WithTimeout(ctx, ElectionTime)
	defer cancel()
	var last error
	for {
		err := FatalIfPermanent(try(limited))
		if err == nil || IsFatal(err) {
			return err
		}
		if last == nil || limited.Err() == nil {
			last = err
		}
		select {
		case <-limited.Done():
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			return fmt.Errorf("%s: %w", what, jsapi.Explain(last))
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// Grace times a fault that may be only a stale answer. In the zero value no fault has been seen.
type Grace struct{ since time.Time }

// Check notes that the fault is seen. It returns err, made fatal if the fault has lasted for GraceTime.
func (g *Grace) Check(err error) error { return g.CheckFor(GraceTime, err) }

// CheckFor is Check with another time.
func (g *Grace) CheckFor(patience time.Duration, err error) error {
	if g.since.IsZero() {
		g.since = time.Now()
	}
	if time.Since(g.since) > patience {
		return fatalError{err}
	}
	return err
}

// Reset notes that the fault is gone.
func (g *Grace) Reset() { g.since = time.Time{} }
