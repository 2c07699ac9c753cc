package console

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/node"
)

// graceTime is how long after the console's start a branch that is down or unknown may still be starting too.
const graceTime = 1500 * time.Millisecond

// branches is what the console has learned of the cluster.
type branches struct {
	checked  []string
	began    time.Time
	deadline time.Time // until then, the branches of the config are waited for
}

// Await returns when a coordinator answers, or with an error at the deadline. A branch of the config that
// no coordinator has heard of is waited for until then too, when a line first names it.
func (c *Console) Await(ctx context.Context, deadline time.Time) error {
	c.known.began, c.known.deadline = time.Now(), deadline
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	return c.client.WaitFor(ctx)
}

// checkBranch returns why a line cannot name this branch, or nil. One that is known but down passes: its
// transaction aborts with that cause.
func (c *Console) checkBranch(ctx context.Context, name string) error {
	if slices.Contains(c.known.checked, name) {
		return nil
	}
	configured := slices.Contains(c.cfg.Branches, name)
	if c.cfg.Branches != nil && !configured {
		return unknownBranch(name, c.cfg.Branches)
	}
	err := c.waitFor(ctx, name, c.known.began.Add(graceTime))
	switch {
	case err == nil || ctx.Err() != nil:
		err = nil // an interrupted transaction ends by itself
	case configured:
		err = c.awaitConfigured(ctx, name)
	default:
		err = c.checkExists(ctx, name)
	}
	if err == nil {
		c.known.checked = append(c.known.checked, name)
	}
	return err
}

func (c *Console) waitFor(ctx context.Context, name string, deadline time.Time) error {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	return c.client.WaitFor(ctx, name)
}

// awaitConfigured waits for a branch of the config, unless it has answered and gone down since. A coordinator that cannot list the
// branches yet has not heard from it: after a restart of the whole mesh, JetStream takes seconds to elect its leaders.
func (c *Console) awaitConfigured(ctx context.Context, name string) error {
	known, _ := c.listBranches(ctx)
	if slices.ContainsFunc(known, func(b client.Branch) bool { return b.Name == name && b.Trouble != node.NotHeard }) {
		return nil
	}
	// If no coordinator answers, the transaction meets the same failure, and reports it.
	e, failed := errors.AsType[*client.Error](c.waitFor(ctx, name, c.known.deadline))
	if failed && e.Branch == name && ctx.Err() == nil {
		return errors.New("cannot reach branch " + name + ": is its server running?")
	}
	return nil
}

// checkExists refuses a branch only if the whole list is known.
func (c *Console) checkExists(ctx context.Context, name string) error {
	if known, err := c.listBranches(ctx); err == nil && !slices.Contains(Names(known), name) {
		return unknownBranch(name, Names(known))
	}
	return nil
}

// listBranches does not wait long for a coordinator that cannot read the register, since its transactions can do without.
func (c *Console) listBranches(ctx context.Context) ([]client.Branch, error) {
	ctx, cancel := context.WithTimeout(ctx, graceTime)
	defer cancel()
	return c.client.Branches(ctx)
}

// Names returns the names of branches.
func Names(list []client.Branch) []string {
	names := make([]string, len(list))
	for i, b := range list {
		names[i] = b.Name
	}
	return names
}

func unknownBranch(name string, known []string) error {
	if len(known) == 0 {
		return fmt.Errorf("unknown branch %s: no branch is running", name)
	}
	return fmt.Errorf("unknown branch %s: there are %s", name, strings.Join(known, ", "))
}
