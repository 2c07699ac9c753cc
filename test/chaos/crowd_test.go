package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

const (
	crowdSize            = 1000
	clientsPerConnection = 50
	// callTime is no speed target: it turns a hang into a failure. A call can have the whole crowd before it.
	callTime = 2 * harness.Patience
)

// TestCrowd has no faults but its load, so a call may fail only for a conflict or a limit. Lock tables, queues and slices
// of work then reach sizes that a few clients never do.
func TestCrowd(t *testing.T) {
	for _, policy := range []string{"wound-wait", "detect"} {
		t.Run(policy, func(t *testing.T) {
			s := harness.At(t, harness.StartNATS(t, 1, true, ""))
			s.Program = "txbus" + harness.NoRace
			var nodes []*harness.Process
			for _, served := range []string{"A,B", "C"} {
				// On a machine that the crowd keeps busy, a node can be silent for longer than the usual patience.
				nodes = append(nodes, s.Serve(served, "--durable", "--deadlock", policy, "--patience", "30s", "--slow", "off"))
			}
			o := harness.Observe(t, s.URL(), "")
			o.AwaitBranches(t, branches...)
			c := &crowd{t: t, bank: openBank(t, o.Client), commits: make([]atomic.Int64, len(jobs))}
			c.run(s.URL(), *duration/5)
			for _, p := range nodes {
				if p.Exited() || strings.Contains(p.Stderr.String(), "level=ERROR") {
					t.Errorf("a node has failed: %s", p.Stderr.String())
				}
			}
			if t.Failed() {
				return
			}
			c.bank.audit(t, o.Client)
			o.AwaitQuiet(t, len(branches)+len(nodes))
			s.AwaitStatus(true) // a branch whose own checks have failed stays unhealthy
		})
	}
}

// crowd is clients that each run one job after another.
type crowd struct {
	t    *testing.T
	bank *bank

	commits []atomic.Int64 // by job
	aborts  atomic.Int64
}

// run sends waves until the time is over and every job has been done, or until the first failure. Every other wave is
// the whole crowd. A steady load would keep each table and queue at one size, and faults lie where those grow and shrink.
func (c *crowd) run(url string, least time.Duration) {
	clients := make([]*client.Client, crowdSize)
	var conn *nats.Conn
	for i := range clients {
		if i%clientsPerConnection == 0 {
			conn = harness.Connect(c.t, url)
		}
		var err error
		// The crowd shares one process, in which a coordinator's greeting can lie unread for longer than the usual patience.
		clients[i], err = client.New(conn, client.Config{Patience: callTime})
		if err != nil {
			c.t.Fatal(err)
		}
		c.t.Cleanup(clients[i].Close)
	}
	began, waves := time.Now(), 0
	for ; waves < 2 || time.Since(began) < least || c.undone() != ""; waves++ {
		size, jobsEach := crowdSize, 1+waves/2%3
		if waves%2 == 1 {
			size, jobsEach = 100+rand.IntN(200), 5
		}
		err := c.wave(clients[:size], jobsEach)
		if undone := c.undone(); err == nil && undone != "" && time.Since(began) > least+callTime {
			err = errors.New("nobody gets through with " + undone)
		}
		if err != nil {
			c.t.Error(err)
			break
		}
	}
	var counts []string
	for i, e := range jobs {
		counts = append(counts, fmt.Sprint(e.name, ": ", c.commits[i].Load()))
	}
	c.t.Logf("%d clients, %d waves in %v: %s; aborted: %d", crowdSize, waves, time.Since(began).Round(time.Second), strings.Join(counts, ", "), c.aborts.Load())
}

// wave has clients start together, and returns when all their calls have ended, or at the first failure.
func (c *crowd) wave(clients []*client.Client, jobsEach int) error {
	ctx, fail := context.WithCancelCause(c.t.Context())
	defer fail(nil)
	var wg sync.WaitGroup
	for _, cl := range clients {
		wg.Go(func() {
			for i := 0; i < jobsEach && ctx.Err() == nil; i++ {
				if err := c.job(ctx, cl); err != nil {
					fail(err)
				}
			}
		})
	}
	ended := make(chan struct{})
	go func() {
		wg.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(time.Duration(jobsEach+1) * callTime):
		fail(errors.New("a call has outlived its context"))
	}
	return context.Cause(ctx)
}

// job runs one, and returns an error only for what must not happen.
func (c *crowd) job(ctx context.Context, cl *client.Client) error {
	i := 0
	for n := rand.IntN(100); n >= jobs[i].percent; i++ {
		n -= jobs[i].percent
	}
	ctx, cancel := context.WithTimeout(ctx, callTime)
	defer cancel()
	switch err := jobs[i].run(&c.bank.firms[rand.IntN(firms)], ctx, cl); {
	case ctx.Err() != nil:
		return fmt.Errorf("%s: no end within %v: %w", jobs[i].name, callTime, errors.Join(err, ctx.Err()))
	case err == nil:
		c.commits[i].Add(1)
	case isConflict(err):
		c.aborts.Add(1)
	default:
		return fmt.Errorf("%s: %w", jobs[i].name, err)
	}
	return nil
}

// undone returns the name of a job that has never succeeded, or "".
func (c *crowd) undone() string {
	for i, e := range jobs {
		if c.commits[i].Load() == 0 {
			return e.name
		}
	}
	return ""
}

func isConflict(err error) bool {
	return errors.Is(err, client.ErrWounded) || errors.Is(err, client.ErrDeadlock) || errors.Is(err, client.ErrBusy)
}
