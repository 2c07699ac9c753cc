// Package walk reads all that a cluster holds from one snapshot, branch by branch and a page at a time, for `txbus export` and
// `txbus backup`. It sees to it that the snapshot leaves no branch out, and keeps only one page in memory.
//
// It goes through the Go API, and knows no file format.
package walk

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/client"
)

const (
	retryPause = 100 * time.Millisecond
	// coveredAtOnce bounds the branches of one request, since a coordinator goes over them all at each one's answer.
	coveredAtOnce = 64
)

var errNewBranch = errors.New("branches keep turning up")

// Snapshot is a read-only transaction that every branch of the cluster takes part in.
type Snapshot struct {
	Tx *client.Tx
	// Branches names them all, in the order of their keys.
	Branches []string
}

// View calls read with a Snapshot, which is valid during the call. It fails, and names the branch, if one is down. If a change of
// owner ends the snapshot, it calls read again with a new one, as [client.Client.View] does.
func View(ctx context.Context, c *client.Client, read func(*Snapshot) error) error {
	wait, cancel := context.WithTimeout(ctx, branchWait)
	defer cancel()
	for {
		branches, err := Branches(ctx, c)
		if err == nil {
			err = c.WaitFor(wait, branches...)
		}
		if err != nil {
			return err
		}
		slices.SortFunc(branches, func(a, b string) int { return strings.Compare(a+".", b+".") })
		began := false
		err = c.View(ctx, func(tx *client.Tx) error {
			s := &Snapshot{Tx: tx, Branches: branches}
			if err := s.checkCovers(ctx, c); err != nil {
				return err
			}
			began = true
			return read(s)
		})
		transient := errors.Is(err, errNewBranch) || errors.Is(err, client.ErrUnavailable) || errors.Is(err, client.ErrBusy)
		if began || !transient || wait.Err() != nil {
			return err
		}
		time.Sleep(retryPause)
	}
}

// ViewOnce is View for a reader whose output cannot be taken back. It never calls read again, so a change of owner fails it.
func ViewOnce(ctx context.Context, c *client.Client, read func(*Snapshot) error) error {
	var called bool
	var first error
	return View(ctx, c, func(s *Snapshot) error {
		if !called {
			called = true
			first = read(s)
		}
		return first
	})
}

// checkCovers reads a key of each branch, to see that it has the snapshot. It then lists the branches again, since money may have
// moved to one that has turned up meanwhile.
func (s *Snapshot) checkCovers(ctx context.Context, c *client.Client) error {
	for some := range slices.Chunk(s.Branches, coveredAtOnce) {
		firsts := make([]client.Op, len(some))
		for i, name := range some {
			firsts[i] = client.Scan(name, "", 1)
		}
		if _, err := s.Tx.Do(ctx, firsts...); err != nil {
			return err
		}
	}
	now, err := Branches(ctx, c)
	if err == nil && slices.ContainsFunc(now, func(name string) bool { return !slices.Contains(s.Branches, name) }) {
		return errNewBranch
	}
	return err
}
