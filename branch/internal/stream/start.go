package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/branch/internal/stream/settings"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
)

// These checks run once, when a process starts, so that a setting that can never work is refused at once and with advice.

// oldestServer is the first version without known faults in streams and their compare-and-set.
var oldestServer = []int{2, 10, 23}

func tooOld(version string) bool { return jsclient.OlderThan(version, oldestServer) }

// CheckJetStream fails if there is definitely no JetStream for this account. It makes nothing.
func (l *Log) CheckJetStream(ctx context.Context) error {
	if _, err := l.loc.info(ctx); errors.Is(err, jsapi.ErrAbsent) || errors.Is(err, jsapi.ErrDisabled) {
		return err
	}
	return nil
}

// Check makes the log's stream ready, creating it if it is new, and says what to change if NATS cannot hold it.
func (l *Log) Check(ctx context.Context) error {
	if version := l.loc.js.Conn().ConnectedServerVersion(); tooOld(version) {
		return fmt.Errorf("NATS server %s can lose stream data: durable branches need 2.10.23 or later", safe.Text(version))
	}
	what := "JetStream cannot open stream " + l.loc.name
	if place := cmp.Or(l.loc.cfg.Place.Domain, l.loc.cfg.Place.APIPrefix); place != "" {
		what += " in " + place + ", if that name is right"
	}
	return retry.Do(ctx, what, func(ctx context.Context) error {
		found, err := l.opener.prepare(ctx, false)
		if err == nil {
			err = l.syncs.AtStart(ctx, found.stream)
		}
		if err != nil || l.loc.cfg.Alone {
			return err
		}
		if err := l.checkSideEffects(ctx); err != nil {
			return err
		}
		// JetStream refuses a purge that has both of these, so this finds out only whether trims will be allowed.
		if err := l.loc.js.Purge(ctx, l.loc.name, jetstream.StreamPurgeRequest{Sequence: 1, Keep: math.MaxInt64}); errors.Is(err, natsreq.ErrDenied) {
			return err
		}
		return l.secondLog.check(ctx, found.stream.State.LastSeq)
	})
}

// checkSideEffects keeps a process from starting beside a stream that has a settings.SideEffect. It does not wait long for a stream
// that does not answer.
func (l *Log) checkSideEffects(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, jsapi.Patience/3)
	defer cancel()
	names := []string{l.loc.name, l.loc.register.Name, jsapi.EventsStream(l.loc.cfg.Prefix)}
	if l.loc.cfg.Changes.Age > 0 {
		names = append(names, jsapi.ChangesStream(l.loc.cfg.Prefix))
	}
	for _, name := range names {
		s, err := l.loc.js.Info(ctx, name)
		if err != nil {
			continue
		}
		if why := settings.SideEffect(&s.Config, name != l.loc.name && name != l.loc.register.Name); why != "" {
			return retry.Fatalf("%s", why)
		}
	}
	return nil
}

// CheckAbsent fails unless NATS definitely holds no log for the branch. A branch in memory would hide it, and lose its
// own commits when the durable branch came back.
func (l *Log) CheckAbsent(ctx context.Context) error {
	elsewhere := make(chan bool, 1)
	go func() {
		heard, _ := l.secondLog.anyStream(ctx) // a user who may not write to a log cannot have hidden one
		elsewhere <- heard
	}()
	err := retry.Do(ctx, "JetStream does not say whether it holds stream "+l.loc.name, func(ctx context.Context) error {
		_, err := l.loc.info(ctx)
		switch {
		case err == nil:
			return l.hiddenLogError()
		case errors.Is(err, jsapi.ErrAbsent), errors.Is(err, jsapi.ErrDisabled):
			return nil
		case errors.Is(err, natsreq.ErrDenied) && !l.loc.js.Expected():
			return nil
		case !errors.Is(err, jetstream.ErrStreamNotFound):
			return err
		}
		roster, _, err := l.loc.register.Roster(ctx)
		switch {
		case errors.Is(err, natsreq.ErrDenied):
			return nil
		case slices.Contains(roster.Members, l.loc.cfg.Branch):
			return retry.Fatalf("it is durable, and its log, stream %s, is missing: restore that and start it as a durable branch, or run txbus forget %s", l.loc.name, l.loc.cfg.Branch)
		}
		return err
	})
	if err == nil && <-elsewhere {
		return l.hiddenLogError()
	}
	return err
}

func (l *Log) hiddenLogError() error {
	return retry.Fatalf("NATS holds its log, in stream %s: start it as a durable branch (without --memory; for server, with --durable or --data), or use another --prefix", l.loc.name)
}
