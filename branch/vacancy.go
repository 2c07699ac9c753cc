package branch

import (
	"context"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/stream"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/ask"
)

const ownerQuestion, ownerAnswer = "OWNER?", "OWNER"

func errServed(name string) error {
	return fmt.Errorf("branch %s is already being served by another process", name)
}

// checkStart fails if the branch must not start as it is configured.
func checkStart(ctx context.Context, conn *nats.Conn, log *stream.Log, subjects bus.Subjects, cfg *Config) error {
	var err error
	switch {
	case cfg.Durable && !cfg.AwaitJetStream:
		err = log.Check(ctx)
	case !cfg.Durable && !cfg.Sole:
		// Under a tap each of the two takes a while.
		vacant := make(chan error, 1)
		go func() { vacant <- checkVacant(ctx, conn, subjects, cfg) }()
		if err = log.CheckAbsent(ctx); err == nil {
			return <-vacant
		}
	}
	if err != nil {
		return fmt.Errorf("branch %s cannot start: %w", cfg.Name, err)
	}
	return nil
}

// checkVacant fails if the branch has an owner. With no log to fence it, a second process would serve an empty branch
// until it heard the first, and the machine's own claim gives a slow owner only claimTime. Before this process has
// subscribed, NATS can tell nobody from somebody slow, so a vacant branch costs no wait.
func checkVacant(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, cfg *Config) error {
	name := cfg.Name
	asker, err := ask.New(conn)
	if err != nil {
		return err
	}
	defer asker.Close()
	q := ask.Question{Subject: subjects.BranchUpkeep(name), Data: []byte(ownerQuestion), Repeat: true}
	isOwner := func(msg *nats.Msg) bool { return string(msg.Data) == ownerAnswer }
	// No branch is named with a dash.
	if asker.Anybody(ctx, q, subjects.BranchUpkeep("-"), cfg.Patience, isOwner) == nil {
		return errServed(name)
	}
	return context.Cause(ctx)
}
