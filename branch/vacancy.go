package branch

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// How long a branch in memory waits for an owner to speak up. A tap makes every subject seem to have a listener, and
// should not delay every start by as much as a real one does.
const (
	ownerTime       = node.Patience * node.Tick
	tappedOwnerTime = 750 * time.Millisecond
	tapTime         = 100 * time.Millisecond
)

func errServed(name string) error {
	return fmt.Errorf("branch %s is already being served by another process", name)
}

// checkVacant fails if the branch has an owner. With no log to fence it, a second process would serve an empty branch
// until it heard the first, and the machine's own claim gives a slow owner only claimTime. Before this process has
// subscribed, NATS can tell nobody from somebody slow, so a vacant branch costs no wait.
func checkVacant(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, name string) error {
	ask := func(branch string, patience time.Duration) error {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		_, err := conn.RequestWithContext(ctx, subjects.BranchUpkeep(branch), []byte("OWNER?"))
		return err
	}
	patience := tappedOwnerTime
	if errors.Is(ask("-", tapTime), nats.ErrNoResponders) { // no branch has that name
		patience = ownerTime
	}
	if ask(name, patience) == nil {
		return errServed(name)
	}
	return context.Cause(ctx)
}
