package peers

import (
	"context"
	"runtime"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/txbus/txbus/internal/tools/bench"
)

// gatherer is what an application does to get the most from a server: it hands over all the transfers that are waiting, at once.
type gatherer struct {
	wake chan struct{}
	done []chan error // for each worker

	mu      sync.Mutex
	waiting []bench.Job
}

func newGatherer(workers int) *gatherer {
	g := &gatherer{wake: make(chan struct{}, 1), done: make([]chan error, workers)}
	for i := range g.done {
		g.done[i] = make(chan error, 1)
	}
	return g
}

// do returns when somebody has finished the job.
func (g *gatherer) do(job bench.Job) error {
	g.mu.Lock()
	g.waiting = append(g.waiting, job)
	if len(g.waiting) == 1 {
		select {
		case g.wake <- struct{}{}:
		default:
		}
	}
	g.mu.Unlock()
	return <-g.done[job.Worker]
}

// serve hands the jobs that are waiting to take, again and again until ctx ends.
func (g *gatherer) serve(ctx context.Context, take func([]bench.Job)) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-g.wake:
		}
		runtime.Gosched() // for the workers that have just been answered
		g.mu.Lock()
		jobs := g.waiting
		g.waiting = make([]bench.Job, 0, len(jobs))
		g.mu.Unlock()
		if len(jobs) > 0 {
			take(jobs)
		}
	}
}

func (g *gatherer) finish(jobs []bench.Job, err error) {
	for _, job := range jobs {
		g.done[job.Worker] <- err
	}
}

const updateGathered = `UPDATE accounts SET balance = balance + d.change FROM unnest($1::int[], $2::bigint[]) d (id, change) WHERE accounts.id = d.id`

// gathered is one statement for all the transfers that are waiting, with each account's net change. That favours it: one lack of funds
// would fail them all, and they would have to be sent again one by one. Rows are locked in order, so that calls do not deadlock.
func (pg *postgres) gathered(load bench.Load) *bench.Result {
	const connections = 2 // so that one computes while the other syncs; one or three do worse
	ctx, stop := context.WithCancel(pg.b.Context())
	g, conns := newGatherer(load.Clients), make([]*pgx.Conn, connections+1)
	for i := range conns {
		var err error
		// By itself the planner would scan the whole table for each call.
		conns[i], err = pgx.Connect(ctx, pg.url("postgres")+"&enable_hashjoin=off&enable_mergejoin=off&plan_cache_mode=force_generic_plan")
		check(pg.b, err)
		defer conns[i].Close(pg.b.Context())
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	defer stop()
	for _, conn := range conns[1:] {
		net := make([]int64, load.Accounts)
		serving.Go(func() {
			g.serve(ctx, func(jobs []bench.Job) {
				ids, changes := netChanges(jobs, net)
				_, err := conn.Exec(ctx, updateGathered, ids, changes)
				g.finish(jobs, err)
			})
		})
	}
	return pg.measure(load, conns[:1], func(_ context.Context, job bench.Job) (int, error) { return 0, g.do(job) })
}

// netChanges takes a zero for each account, and leaves those as they were.
func netChanges(jobs []bench.Job, net []int64) (ids []int32, changes []int64) {
	for _, job := range jobs {
		net[job.From] -= job.Amount
		net[job.To] += job.Amount
		ids = append(ids, int32(job.From), int32(job.To))
	}
	slices.Sort(ids)
	ids = slices.Compact(ids)
	for _, id := range ids {
		changes = append(changes, net[id])
		net[id] = 0
	}
	return ids, changes
}
