package branch

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/stream"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/ask"
	"github.com/txbus/txbus/internal/node"
)

const ownerQuestion, ownerAnswer = "OWNER?", "OWNER"

func errServed(name string) error {
	return fmt.Errorf("branch %s is already being served by another process", name)
}

// checkStart fails if the branch must not start as it is configured.
func checkStart(ctx context.Context, conn *nats.Conn, log *stream.Log, subjects bus.Subjects, cfg *Config) error {
	// Under a tap each question takes a while, so they are asked side by side. The first error in this order is the most telling.
	var ofLog, ofOwner, ofRegister, ofNodes error
	var wg sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if !cfg.Sole {
		wg.Go(func() { ofNodes = node.CheckNewcomer(ctx, conn, subjects, cfg.judge) })
	}
	switch {
	case cfg.Durable && !cfg.AwaitJetStream:
		ofLog = log.Check(ctx)
	case !cfg.Durable && !cfg.Sole:
		wg.Go(func() { ofOwner = checkVacant(ctx, conn, subjects, cfg) })
		wg.Go(func() { ofRegister = checkRegister(ctx, conn, cfg) })
		ofLog = log.CheckAbsent(ctx)
	}
	if ofLog != nil {
		cancel()
	}
	wg.Wait()
	if ofLog == nil && ofOwner != nil {
		return ofOwner
	}
	if err := cmp.Or(ofLog, ofRegister, ofNodes); err != nil {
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
