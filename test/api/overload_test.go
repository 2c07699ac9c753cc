package api

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestTenTimesTheLimitIsToldBusy(t *testing.T) {
	const limit = 200
	o := harness.Observe(t, harness.StartNATS(t, 1, false, "").URL(), "")
	h, err := host.Start(t.Context(), o.Conn, host.Config{Coordinator: &coord.Config{MaxOpen: limit}, Branches: []branch.Config{{Name: "A", InMemory: true}, {Name: "B", InMemory: true}}})
	must(t, err)
	defer h.Stop()
	holder := begin(t, o.Client, client.Deposit("A.x", 1))
	var busy, committed atomic.Int64
	var wg sync.WaitGroup
	for range 10 * limit {
		wg.Go(func() {
			_, err := run(t, o.Client, client.Deposit("A.x", 1), client.Deposit("B.y", 1))
			if err == nil {
				committed.Add(1)
				return
			}
			is(t, err, client.ErrBusy, client.ErrAborted)
			if errors.Is(err, client.ErrBusy) {
				busy.Add(1)
			}
		})
	}
	harness.Eventually(t, "the refusals", func() bool { return busy.Load() >= 9*limit+1 })
	for _, r := range o.Reports(t, nodes) {
		if r.Open > limit {
			t.Errorf("%s has %d open transactions", r.Name, r.Open)
		}
	}
	must(t, holder.Commit(t.Context()))
	wg.Wait()
	hasBalance(t, o.Client, "B.y", committed.Load())
	if committed.Load() == 0 || committed.Load()+busy.Load() != 10*limit {
		t.Errorf("%d committed and %d were busy", committed.Load(), busy.Load())
	}
	o.AwaitQuiet(t, nodes)
}

// How long it takes is BenchmarkQueue's concern.
func TestALongQueueDrains(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		const waiters = 2000
		holder := begin(t, o.Client, client.Set("A.hot", nil))
		var wg sync.WaitGroup
		for i := range waiters {
			wg.Go(func() {
				_, err := run(t, o.Client, client.Set("A.hot", fmt.Append(nil, i)), client.Deposit("A.served", 1))
				is(t, err, nil)
			})
		}
		o.AwaitWaiters(t, nodes, waiters)
		must(t, holder.Commit(t.Context()))
		wg.Wait()
		hasBalance(t, o.Client, "A.served", waiters)
	})
}
