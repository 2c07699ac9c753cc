package dump

import (
	"context"
	"errors"
	"time"

	"github.com/txbus/txbus/client"
)

// branchWait is how long a branch that is down gets to come back. It covers a standby's takeover.
const branchWait = 4 * time.Second

// BranchNames lists the cluster's branches, those that are down included.
func BranchNames(ctx context.Context, c *client.Client) ([]string, error) {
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

// awaitBranches fails with the names of the branches that take no transactions.
func awaitBranches(ctx context.Context, c *client.Client, names []string) error {
	ctx, cancel := context.WithTimeout(ctx, branchWait)
	defer cancel()
	return c.WaitFor(ctx, names...)
}
