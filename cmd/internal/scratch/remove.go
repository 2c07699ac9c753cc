package scratch

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txbus/txbus/client"
)

const (
	// pageKeys is how many keys one transaction removes.
	pageKeys = 2000
	// pageTime is how long a page is tried. It covers a standby's takeover.
	pageTime  = 5 * time.Second
	retryTime = 100 * time.Millisecond
)

// Remove removes the run's keys from the branches, and returns how many it knows to have gone. It gives a branch up once
// that has made no progress for pageTime, and the error names those. It is safe to run again.
func (r *Run) Remove(ctx context.Context, c *client.Client, branches []string) (removed int64, err error) {
	var count atomic.Int64
	var wg sync.WaitGroup
	errs := make([]error, len(branches))
	for i, branch := range branches {
		wg.Go(func() { errs[i] = (&sweep{run: r, client: c, branch: branch, removed: &count}).all(ctx) })
	}
	wg.Wait()
	var left []string
	for i := range errs {
		if errs[i] == nil {
			continue
		}
		left = append(left, branches[i]+"."+r.Prefix())
		if err == nil {
			err = errs[i]
		}
	}
	if err != nil {
		err = fmt.Errorf("keys may be left under %s (%w)", strings.Join(left, ", "), err)
	}
	return count.Load(), err
}

// sweep removes a run's keys from one branch.
type sweep struct {
	run     *Run
	client  *client.Client
	branch  string
	removed *atomic.Int64
	held    string // an account that this pass has had to leave for its holds, or ""
}

// all takes a second pass for the accounts whose holds the first has released.
func (s *sweep) all(ctx context.Context) error {
	for range 2 {
		s.held = ""
		for after, more := "", true; more; {
			page, err := s.retryPage(ctx, after)
			if err != nil {
				return err
			}
			more = page.More
			if more {
				after = page.Entries[len(page.Entries)-1].Key
			}
		}
		if s.held == "" {
			return nil
		}
	}
	return fmt.Errorf("%s has a hold that the run did not make", s.held)
}

// retryPage removes one page, and tries for up to pageTime. It reads the page anew after a failure, since a key may have changed or
// expired, or the removal have committed after all.
func (s *sweep) retryPage(ctx context.Context, after string) (*client.Value, error) {
	ctx, cancel := context.WithTimeout(ctx, pageTime)
	defer cancel()
	why := fmt.Errorf("branch %s has not answered within %v, or a key there is locked", s.branch, pageTime)
	for ; ctx.Err() == nil; time.Sleep(retryTime) {
		page, err := s.page(ctx, after)
		switch {
		case err == nil, errors.Is(err, client.ErrClosed), errors.Is(err, client.ErrInvalid):
			return page, err
		case ctx.Err() == nil:
			why = err
		}
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return nil, errors.New("interrupted")
	}
	return nil, why
}

// page removes the keys of one page. It reads under locks, and not from a snapshot as package walk does, so that it waits for a
// transaction of unknown outcome and needs no other branch.
func (s *sweep) page(ctx context.Context, after string) (*client.Value, error) {
	result, err := s.client.Run(ctx, client.Whole{Ops: []client.Op{client.Scan(s.branch+"."+s.run.Prefix(), after, pageKeys)}})
	if err != nil {
		return nil, err
	}
	page, keys := &result.Values[0], int64(0)
	var ops []client.Op
	for i := range page.Entries {
		switch e := &page.Entries[i]; {
		case !s.run.removes(e.Key), e.Kind == client.Held && !s.run.removes(e.HeldOn):
		case e.Kind == client.Account && e.Held != 0:
			s.held = e.Key
		default:
			ops = append(ops, removal(e)...)
			keys++
		}
	}
	if keys == 0 {
		return page, nil
	}
	if _, err := s.client.Run(ctx, client.Whole{Ops: ops}); err != nil {
		return nil, err
	}
	s.removed.Add(keys)
	return page, nil
}

// removal returns the operations that remove a key. An account's fail if its balance has changed.
func removal(e *client.Entry) []client.Op {
	switch {
	case e.Kind == client.Held:
		return []client.Op{client.Release(e.Key)}
	case e.Kind != client.Account:
		return []client.Op{client.Delete(e.Key)}
	case e.Balance > 0:
		return []client.Op{client.Withdraw(e.Key, e.Balance), client.CloseAccount(e.Key)}
	case e.Balance == math.MinInt64: // no one amount is so large
		return []client.Op{client.Credit(e.Key, math.MaxInt64), client.Credit(e.Key, 1), client.CloseAccount(e.Key)}
	case e.Balance < 0:
		return []client.Op{client.Credit(e.Key, -e.Balance), client.CloseAccount(e.Key)}
	}
	return []client.Op{client.CloseAccount(e.Key)}
}
