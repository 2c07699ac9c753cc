package harness

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
)

// Calls is a load of every kind of call that should see no planned restart, and a record of what it has seen.
type Calls struct {
	stop    context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	seen   Seen
	lastAt time.Time
}

// Seen is what some calls have met.
type Seen struct {
	// Commits counts the calls that have succeeded, by kind.
	Commits map[string]int
	Failed  []error
	// Gap is the longest time without a commit, and Slowest the longest call.
	Gap, Slowest time.Duration
}

// Total counts the commits.
func (s *Seen) Total() (n int) {
	for _, count := range s.Commits {
		n += count
	}
	return n
}

// CallKinds is the kinds of call, which all move 1 between two accounts, or read them.
var CallKinds = []string{"Transfer", "Update", "View", "JSON", "text"}

// StartCalls runs so many at a time. One in sixteen, and at least one, is of each kind but the first. Pair picks two accounts.
func StartCalls(t testing.TB, o *Observer, workers int, pair func() (a, b string)) *Calls {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	c := &Calls{stop: stop}
	c.Lap()
	for worker := range workers {
		kind := CallKinds[0]
		if worker%16 < len(CallKinds) {
			kind = CallKinds[worker%16]
		}
		c.running.Go(func() {
			for ctx.Err() == nil {
				from, to := pair()
				if rand.IntN(2) == 0 {
					from, to = to, from
				}
				began := time.Now()
				err := o.call(context.WithoutCancel(ctx), kind, from, to)
				c.note(kind, began, err)
				if err != nil {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	t.Cleanup(func() { c.Stop() })
	return c
}

func (c *Calls) note(kind string, began time.Time, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.seen.Failed = append(c.seen.Failed, fmt.Errorf("%s: %w", kind, err))
		return
	}
	now := time.Now()
	c.seen.Commits[kind]++
	c.seen.Slowest = max(c.seen.Slowest, now.Sub(began))
	if kind != "View" {
		c.seen.Gap, c.lastAt = max(c.seen.Gap, now.Sub(c.lastAt)), now
	}
}

// Lap returns what has been seen since the last call.
func (c *Calls) Lap() Seen {
	c.mu.Lock()
	defer c.mu.Unlock()
	seen := c.seen
	seen.Gap = max(seen.Gap, time.Since(c.lastAt))
	c.seen, c.lastAt = Seen{Commits: map[string]int{}}, time.Now()
	return seen
}

// AwaitEach waits until each kind of call has succeeded once more.
func (c *Calls) AwaitEach(t testing.TB) {
	t.Helper()
	count := func(kind string) int {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.seen.Commits[kind]
	}
	for _, kind := range CallKinds {
		before := count(kind)
		Eventually(t, "a commit of "+kind, func() bool { return count(kind) > before })
	}
}

// Stop lets the calls in flight end, and returns the last lap.
func (c *Calls) Stop() Seen {
	c.stop()
	c.running.Wait()
	return c.Lap()
}

// requestTime is how long a request in JSON or text waits. One that a crash has swallowed has no other end.
const requestTime = 10 * time.Second

func (o *Observer) call(ctx context.Context, kind, from, to string) error {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	switch kind {
	case "Transfer":
		return o.Client.Transfer(ctx, from, to, 1)
	case "Update":
		return o.Client.Update(ctx, func(tx *client.Tx) error {
			if _, err := tx.Do(ctx, client.Withdraw(from, 1)); err != nil {
				return err
			}
			_, err := tx.Do(ctx, client.Deposit(to, 1))
			return err
		})
	case "View":
		return o.Client.View(ctx, func(tx *client.Tx) error {
			if _, err := tx.Do(ctx, client.Balance(from)); err != nil {
				return err
			}
			_, err := tx.Do(ctx, client.Balance(to))
			return err
		})
	case "JSON":
		reply, err := o.request(fmt.Sprintf(`{"ops":[{"op":"withdraw","key":%q,"amount":1},{"op":"credit","key":%q,"amount":1}]}`, from, to))
		var answer struct{ Outcome string }
		if err == nil && (json.Unmarshal([]byte(reply), &answer) != nil || answer.Outcome != "committed") {
			return errors.New(reply)
		}
		return err
	}
	reply, err := o.request("BEGIN\nWITHDRAW " + from + " 1\nDEPOSIT " + to + " 1\nCOMMIT")
	if err == nil && reply != "OK\nOK\nOK\nCOMMIT OK" {
		return errors.New(reply)
	}
	return err
}

func (o *Observer) request(text string) (string, error) {
	subject := "coord.any.run"
	if o.Prefix != "" {
		subject = o.Prefix + "." + subject
	}
	reply, err := o.Conn.Request(subject, []byte(text), requestTime)
	if err != nil {
		return "", err
	}
	return string(reply.Data), nil
}
