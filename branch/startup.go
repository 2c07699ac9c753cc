package branch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/ownership"
	"github.com/txbus/txbus/branch/internal/stream"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/nodesurvey"
)

const ownerQuestion, ownerAnswer = "OWNER?", "OWNER"

// checkStart fails if the branch must not start as it is configured.
func checkStart(ctx context.Context, conn *nats.Conn, log *stream.Log, subjects bus.Subjects, cfg *Config) error {
	// Under a tap each question takes a while, so they are asked side by side. The first error in this order is the most telling.
	var ofLog, ofOwner, ofRegister, ofNodes error
	var wg sync.WaitGroup
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	check := func(result *error, run func() error) {
		wg.Go(func() {
			// A connection remembers only the last subscription that it was denied, so only one of the requests learns of that.
			*result = run()
			if errors.Is(*result, natsreq.ErrDeaf) {
				cancel(*result)
			}
		})
	}
	if !cfg.Sole {
		check(&ofNodes, func() error { return nodesurvey.CheckCompatible(ctx, conn, subjects, cfg.judge) })
	}
	switch {
	case cfg.Durable && !cfg.AwaitJetStream:
		ofLog = log.Check(ctx)
	case !cfg.Durable && !cfg.Sole:
		check(&ofOwner, func() error { return checkVacant(ctx, conn, subjects, cfg) })
		check(&ofRegister, func() error { return checkRegister(ctx, conn, cfg) })
		ofLog = log.CheckAbsent(ctx)
	}
	if ofLog != nil {
		cancel(ofLog)
	}
	wg.Wait()
	if ctx.Err() == nil && ofOwner != nil {
		return ofOwner
	}
	if err := cmp.Or(context.Cause(ctx), ofRegister, ofNodes); err != nil {
		return fmt.Errorf("branch %s cannot start: %w", cfg.Name, err)
	}
	return nil
}

// checkVacant fails if the branch has an owner. With no log to fence it, a second process would serve an empty branch
// until it heard the first, and the machine's own question gives a slow owner only a moment. Before this process has
// subscribed, NATS can tell nobody from somebody slow, so a vacant branch costs no wait.
func checkVacant(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, cfg *Config) error {
	name := cfg.Name
	requester, err := natsreq.New(conn)
	if err != nil {
		return err
	}
	defer requester.Close()
	q := natsreq.Request{Subject: subjects.BranchControl(name), Data: []byte(ownerQuestion), Repeat: true}
	isOwner := func(msg *nats.Msg) bool { return string(msg.Data) == ownerAnswer }
	// No branch is named with a dash.
	switch err := requester.Anybody(ctx, q, subjects.BranchControl("-"), cfg.Patience, isOwner); {
	case err == nil:
		return ownership.ErrServed(name)
	case errors.Is(err, natsreq.ErrDeaf):
		return err
	}
	return context.Cause(ctx)
}
