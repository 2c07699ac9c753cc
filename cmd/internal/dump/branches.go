package dump

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/client"
)

// branchWait is how long a branch that is down gets to come back. It covers a standby's takeover.
const branchWait = 4 * time.Second

const retryPause = 100 * time.Millisecond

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

// View calls read once, with a snapshot that every branch of the cluster has, and their names in the order of their keys. It
// fails, and names the branch, if one is down. After a handover it calls read again, as [client.Client.View] does.
func View(ctx context.Context, c *client.Client, read func(tx *client.Tx, branches []string) error) error {
	wait, cancel := context.WithTimeout(ctx, branchWait)
	defer cancel()
	for {
		branches, err := BranchNames(ctx, c)
		if err == nil {
			err = c.WaitFor(wait, branches...)
		}
		if err != nil {
			return err
		}
		slices.SortFunc(branches, func(a, b string) int { return strings.Compare(a+".", b+".") })
		began := false
		err = c.View(ctx, func(tx *client.Tx) error {
			if err := checkCovers(ctx, c, tx, branches); err != nil {
				return err
			}
			began = true
			return read(tx, branches)
		})
		passing := errors.Is(err, errNewBranch) || errors.Is(err, client.ErrUnavailable) || errors.Is(err, client.ErrBusy)
		if began || !passing || wait.Err() != nil {
			return err
		}
		time.Sleep(retryPause)
	}
}

// viewOnce is View for a reader whose output cannot be taken back. A handover fails it.
func viewOnce(ctx context.Context, c *client.Client, read func(tx *client.Tx, branches []string) error) error {
	var called bool
	var first error
	return View(ctx, c, func(tx *client.Tx, branches []string) error {
		if !called {
			called, first = true, read(tx, branches)
		}
		return first
	})
}

var errNewBranch = errors.New("branches keep turning up")

// coveredAtOnce bounds the branches of one request, since a coordinator goes over them all at each one's answer.
const coveredAtOnce = 64

// checkCovers reads a little of each branch. Money may have moved to one that has turned up since they were listed.
func checkCovers(ctx context.Context, c *client.Client, tx *client.Tx, branches []string) error {
	for some := range slices.Chunk(branches, coveredAtOnce) {
		firsts := make([]client.Op, len(some))
		for i, name := range some {
			firsts[i] = client.Scan(name, "", 1)
		}
		if _, err := tx.Do(ctx, firsts...); err != nil {
			return err
		}
	}
	now, err := BranchNames(ctx, c)
	if err == nil && slices.ContainsFunc(now, func(name string) bool { return !slices.Contains(branches, name) }) {
		return errNewBranch
	}
	return err
}

// awaitBranches fails with the names of the branches that take no transactions.
func awaitBranches(ctx context.Context, c *client.Client, names []string) error {
	ctx, cancel := context.WithTimeout(ctx, branchWait)
	defer cancel()
	return c.WaitFor(ctx, names...)
}

// Write runs one of many large transactions, and waits a while for a branch that is busy. One that keeps history can take keys
// faster than it stores their changes.
func Write(ctx context.Context, c *client.Client, w client.Whole) (client.Result, error) {
	for deadline := time.Now().Add(branchWait); ; time.Sleep(retryPause) {
		if result, err := c.Run(ctx, w); !errors.Is(err, client.ErrBusy) || time.Now().After(deadline) {
			return result, err
		}
	}
}
