package walk

import (
	"context"
	"errors"
	"time"

	"github.com/txbus/txbus/client"
)

// branchWait is how long a branch that is down gets to come back. It covers a standby's takeover.
const branchWait = 4 * time.Second

// Branches lists the cluster's branches, those that are down included.
func Branches(ctx context.Context, c *client.Client) ([]string, error) {
	known, err := c.Branches(ctx)
	if err != nil {
		return nil, err
	}
	if len(known) == 0 {
		return nil, errors.New("no branch is running")
	}
	names := make([]string, len(known))
	for i, b := range known {
		names[i] = b.Name
	}
	return names, nil
}

// Await returns once the branches take transactions. After a few seconds it fails with the names of those that do not.
func Await(ctx context.Context, c *client.Client, branches []string) error {
	ctx, cancel := context.WithTimeout(ctx, branchWait)
	defer cancel()
	return c.WaitFor(ctx, branches...)
}
