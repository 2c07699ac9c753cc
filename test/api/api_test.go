// Package api tests the Go API and the plain-text protocol against clusters on embedded NATS.
package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"go.uber.org/goleak"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("nats-server")
	goleak.VerifyTestMain(m)
}

// nodes is how many a cluster has: branches A and B, and a coordinator.
const nodes = 3

// start returns a view of a new cluster over TCP. The test ends by checking that nothing is left in it.
func start(t *testing.T, cfg embedded.Config) *harness.Observer {
	t.Helper()
	cfg.Branches = []string{"A", "B"}
	cfg.InMemory = cfg.DataDir == ""
	cluster, err := embedded.Start(t.Context(), cfg)
	must(t, err)
	t.Cleanup(cluster.Close)
	o := harness.Observe(t, cluster.URL(), cfg.Prefix)
	t.Cleanup(func() { o.AwaitQuiet(t, nodes) })
	return o
}

func eachPolicy(t *testing.T, test func(*testing.T, *harness.Observer)) {
	t.Helper()
	t.Parallel()
	for _, policy := range []bus.Policy{bus.WoundWait, bus.Detect} {
		t.Run(policy.String(), func(t *testing.T) {
			t.Parallel()
			test(t, start(t, embedded.Config{Deadlock: policy}))
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func is(t *testing.T, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Errorf("got %v, want %v", err, target)
		}
	}
}

func run(t *testing.T, c *client.Client, ops ...client.Op) ([]client.Value, error) {
	t.Helper()
	result, err := c.Run(t.Context(), client.Whole{Ops: ops})
	return result.Values, err
}

func hasBalance(t *testing.T, c *client.Client, key string, want int64) {
	t.Helper()
	if values, err := run(t, c, client.Balance(key)); err != nil || values[0].Balance != want {
		t.Errorf("%s: %+v, %v; want %d", key, values, err, want)
	}
}

func begin(t *testing.T, c *client.Client, ops ...client.Op) *client.Tx {
	t.Helper()
	tx, err := c.Begin(t.Context())
	must(t, err)
	_, err = tx.Do(t.Context(), ops...)
	must(t, err)
	return tx
}

func TestErrors(t *testing.T) {
	t.Parallel()
	c := start(t, embedded.Config{Prefix: "team.bank"}).Client
	_, err := run(t, c, client.Deposit("A.x", 10), client.Set("B.t", []byte("v")))
	must(t, err)
	for _, test := range []struct {
		op    client.Op
		cause error
		key   string
	}{
		{client.Withdraw("B.none", 1), client.ErrNotFound, "B.none"},
		{client.Get("B.none"), client.ErrNotFound, "B.none"},
		{client.Withdraw("a.x", 12), client.ErrNegativeBalance, "A.x"},
		{client.Deposit("B.t", 1), client.ErrWrongKind, "B.t"},
		{client.Balance("B.t"), client.ErrWrongKind, "B.t"},
		{client.Delete("A.x"), client.ErrWrongKind, "A.x"},
		{client.Deposit("A.x", math.MaxInt64), client.ErrOverflow, "A.x"},
		{client.IfEqual("B.t", []byte("w")), client.ErrCondition, "B.t"},
		{client.IfAbsent("B.t"), client.ErrCondition, "B.t"},
		{client.Create("A.x", 0), client.ErrCondition, "A.x"},
		{client.Deposit("A.x", 0), client.ErrInvalid, ""},
		{client.Get("nobranch"), client.ErrInvalid, ""},
		{client.Set("A.t", make([]byte, 64<<10+1)), client.ErrLimit, ""},
		{client.Get("Z.x"), client.ErrUnknownBranch, ""},
	} {
		_, wholeErr := run(t, c, client.Deposit("A.x", 1), test.op)
		tx := begin(t, c, client.Deposit("A.x", 1))
		_, _ = tx.Do(t.Context(), test.op) // an error that is ignored must not let the rest commit
		for _, err := range []error{wholeErr, tx.Commit(t.Context())} {
			is(t, err, test.cause, client.ErrAborted)
			if e := new(client.Error); !errors.As(err, &e) || e.Key != test.key {
				t.Errorf("%v: the key is %q, want %q", err, e.Key, test.key)
			}
		}
	}
	hasBalance(t, c, "A.x", 10)

	tx := begin(t, c)
	must(t, tx.Commit(t.Context()))
	must(t, tx.Commit(t.Context()))
	is(t, tx.Abort(t.Context()), client.ErrDone)
	is(t, tx.Deposit(t.Context(), "A.x", 1), client.ErrDone)
}

func TestTextHoldsAnyBytes(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	value := []byte("\x00\xff\r\nOK\x1b")
	tx := begin(t, c, client.Set("A.t", value), client.Set("B.empty", nil), client.Deposit("B.n", 7))
	must(t, tx.Commit(ctx))
	tx = begin(t, c, client.IfEqual("A.t", value), client.IfEqual("B.n", []byte("7")))
	if got, err := tx.GetForUpdate(ctx, "A.t"); err != nil || !bytes.Equal(got, value) {
		t.Errorf("got %q, %v", got, err)
	}
	must(t, tx.Delete(ctx, "A.t"))
	for key, want := range map[string]bool{"A.t": false, "B.empty": true} {
		if _, found, err := tx.Lookup(ctx, key); err != nil || found != want {
			t.Errorf("%s: found is %v, %v", key, found, err)
		}
	}
	must(t, tx.Deposit(ctx, "A.t", 3)) // the name is free for the other kind
	must(t, tx.Commit(ctx))
	hasBalance(t, c, "A.t", 3)
}

func TestUpdateIsSerializable(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		c, ctx := o.Client, t.Context()
		_, err := run(t, c, client.Set("A.n", []byte("0")), client.Set("B.n", []byte("0")))
		must(t, err)
		var wg sync.WaitGroup
		var attempts atomic.Int64
		for i := range 8 {
			wg.Go(func() {
				for range 10 {
					if err := c.Update(ctx, func(tx *client.Tx) error {
						attempts.Add(1)
						return errors.Join(increment(ctx, tx, "AB"[i%2:][:1]+".n"), increment(ctx, tx, "BA"[i%2:][:1]+".n"))
					}); err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		if _, err := run(t, c, client.IfEqual("A.n", []byte("80")), client.IfEqual("B.n", []byte("80"))); err != nil {
			t.Errorf("after %d attempts: %v", attempts.Load(), err)
		}
	})
}

func increment(ctx context.Context, tx *client.Tx, key string) error {
	text, err := tx.Get(ctx, key)
	if err != nil {
		return err
	}
	n, _ := strconv.Atoi(string(text))
	return tx.Set(ctx, key, []byte(strconv.Itoa(n+1)))
}

func TestUpdateRetriesAtItsOriginalAge(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	oldest := begin(t, c)
	var between *client.Tx
	attempts := 0
	must(t, c.Update(ctx, func(tx *client.Tx) error {
		attempts++
		if attempts == 2 {
			return tx.Deposit(ctx, "B.y", 1) // at a new age it would wait here for ever
		}
		must(t, tx.Deposit(ctx, "A.x", 1))
		between = begin(t, c, client.Deposit("B.y", 10))
		must(t, oldest.Deposit(ctx, "A.x", 1))
		<-tx.Done()
		return errors.New("whatever it makes of the wound")
	}))
	<-between.Done()
	is(t, between.Err(), client.ErrWounded)
	must(t, oldest.Abort(ctx))
	hasBalance(t, c, "B.y", 1)
}

func TestUpdateRollsBack(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	mine := errors.New("mine")
	is(t, c.Update(ctx, func(tx *client.Tx) error { return errors.Join(tx.Deposit(ctx, "A.x", 1), mine) }), mine)
	func() {
		defer func() { is(t, recover().(error), mine) }()
		_ = c.Update(ctx, func(tx *client.Tx) error {
			must(t, tx.Deposit(ctx, "A.x", 1))
			panic(mine)
		})
	}()
	_, err := run(t, c, client.Balance("A.x"))
	is(t, err, client.ErrNotFound)
}

func TestDeadlockErrorListsTheCycle(t *testing.T) {
	t.Parallel()
	o, ctx := start(t, embedded.Config{Deadlock: bus.Detect}), t.Context()
	one, two := begin(t, o.Client, client.Deposit("A.x", 1)), begin(t, o.Client, client.Deposit("B.y", 1))
	waited := make(chan error)
	go func() { waited <- two.Deposit(ctx, "A.x", 1) }()
	o.AwaitWaiters(t, nodes, 1)
	err := one.Deposit(ctx, "B.y", 1)
	want := fmt.Sprint([]client.Wait{{Waiter: one.ID(), Blocker: two.ID(), Key: "B.y"}, {Waiter: two.ID(), Blocker: one.ID(), Key: "A.x"}})
	if e := new(client.Error); !errors.Is(err, client.ErrDeadlock) || !errors.As(err, &e) || fmt.Sprint(e.Cycle) != want {
		t.Errorf("got %v", err)
	}
	must(t, errors.Join(<-waited, two.Commit(ctx)))
}

func TestAWaitCanBeEnded(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		c := o.Client
		holder := begin(t, c, client.Deposit("B.y", 1))
		ended := make(chan error)
		ctx, cancel := context.WithCancel(t.Context())
		byContext, byAbort := begin(t, c), begin(t, c)
		go func() { ended <- byContext.Deposit(ctx, "B.y", 1) }()
		go func() {
			_, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.x", 1), client.Deposit("B.y", 1)}})
			ended <- err
		}()
		go func() { ended <- byAbort.Deposit(t.Context(), "B.y", 1) }()
		o.AwaitWaiters(t, nodes, 3)
		must(t, byAbort.Abort(t.Context()))
		is(t, <-ended, client.ErrAborted)
		cancel()
		is(t, <-ended, context.Canceled, client.ErrAborted)
		is(t, <-ended, context.Canceled, client.ErrAborted)
		is(t, c.Transfer(ctx, "A.x", "B.y", 1), context.Canceled, client.ErrAborted)
		must(t, holder.Commit(t.Context()))
		hasBalance(t, c, "B.y", 1)
	})
}

func TestClosing(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	conn := harness.Connect(t, o.Conn.ConnectedUrl())
	for _, end := range []func(*client.Client){(*client.Client).Close, func(*client.Client) { conn.Close() }} {
		c, err := client.New(conn, client.Config{})
		must(t, err)
		tx := begin(t, c, client.Deposit("A.x", 1))
		end(c)
		<-tx.Done()
		is(t, tx.Commit(t.Context()), client.ErrAborted, client.ErrClosed)
		is(t, c.Transfer(t.Context(), "A.x", "B.y", 1), client.ErrAborted, client.ErrClosed)
		is(t, c.WaitFor(t.Context()), client.ErrClosed)
		c.Close()
	}
}

func TestUnavailableAndUnknown(t *testing.T) {
	t.Parallel()
	server := harness.StartNATS(t, 1, false, "")
	o := harness.Observe(t, server.URL(), "")
	impatient, err := client.New(o.Conn, client.Config{Patience: 200 * time.Millisecond})
	must(t, err)
	defer impatient.Close()
	is(t, impatient.Transfer(t.Context(), "A.x", "A.y", 1), client.ErrUnavailable, client.ErrAborted)

	proxy := harness.StartProxy(t, server.URL())
	a, err := branch.Start(t.Context(), harness.Connect(t, proxy.Address), branch.Config{Name: "A", InMemory: true})
	must(t, err)
	defer a.Stop()
	c, err := coord.Start(t.Context(), o.Conn, coord.Config{})
	must(t, err)
	defer c.Stop()
	tx := begin(t, o.Client, client.Deposit("A.x", 1))
	answer := proxy.Hold("PUB ", "COMMITTED")
	ended := make(chan error)
	go func() { ended <- tx.Commit(t.Context()) }()
	answer.Await(t)
	proxy.Cut(true)
	if err := <-ended; !errors.Is(err, client.ErrUnknownOutcome) || errors.Is(err, client.ErrAborted) || errors.Is(err, client.ErrUnavailable) {
		t.Errorf("got %v, which must be unknown and nothing that invites a retry", err)
	}
	answer.Lift()
	proxy.Cut(false)
	// What the branch had buffered comes first, and may name a link that it has since retired.
	harness.Insist(t, "the commit to show", func(ctx context.Context) error {
		_, err := o.Client.Run(ctx, client.Whole{Ops: []client.Op{client.IfEqual("A.x", []byte("1"))}})
		return err
	})
}

func TestTransactionsAtTheLimitsFitASmallMaxPayload(t *testing.T) {
	server := harness.StartNATS(t, 1, true, "max_payload: 16384")
	o := harness.Observe(t, server.URL(), "")
	launch := func() *host.Host {
		h, err := host.Start(t.Context(), harness.Connect(t, server.URL()), host.Config{
			Coordinator: &coord.Config{}, Branches: []branch.Config{{Name: "A", NATSSync: branch.SyncAlways}, {Name: "B", NATSSync: branch.SyncAlways}},
		})
		must(t, err)
		o.AwaitBranches(t, "A", "B")
		return h
	}
	h := launch()
	var many, large, reads []client.Op
	for i := range bus.MaxOps + 1 {
		many = append(many, client.Deposit(fmt.Sprint("A.k", i%1000), 1))
	}
	for i := range 128 {
		large = append(large, client.Set(fmt.Sprint("B.t", i), bytes.Repeat([]byte{byte(i)}, bus.MaxTextBytes)))
	}
	for range 257 {
		reads = append(reads, client.Get("B.t126"))
	}
	for limit, ops := range map[string][]client.Op{"100,000 operations": many, "8 MiB": large} {
		if _, err := run(t, o.Client, ops...); !errors.Is(err, client.ErrLimit) || !strings.Contains(err.Error(), limit) {
			t.Errorf("past the limit of %s: %v", limit, err)
		}
		_, err := run(t, o.Client, ops[:len(ops)-1]...)
		must(t, err)
	}
	h.Stop()
	defer launch().Stop()
	hasBalance(t, o.Client, "A.k999", 100)
	_, err := run(t, o.Client, reads...)
	is(t, err, client.ErrLimit)
	if values, err := run(t, o.Client, reads[:20]...); err != nil || !bytes.Equal(values[19].Data, bytes.Repeat([]byte{126}, bus.MaxTextBytes)) {
		t.Errorf("reading them back: %v", err)
	}
}

func TestScanPages(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	var ops []client.Op
	for i := range 10_000 {
		ops = append(ops, client.Set(fmt.Sprintf("A.k%05d", i), bytes.Repeat([]byte("v"), 200)))
	}
	_, err := run(t, c, ops...)
	must(t, err)
	// Its own deletions hide more than a page, and its own write falls between pages.
	ops = []client.Op{client.Deposit("A.k07000x", 1)}
	for i := range 5000 {
		ops = append(ops, client.Delete(fmt.Sprintf("A.k%05d", i)))
	}
	tx := begin(t, c, ops...)
	var keys []string
	for e, err := range tx.Scan(ctx, "A.k") {
		must(t, err)
		keys = append(keys, e.Key)
	}
	if len(keys) != 5001 || keys[0] != "A.k05000" || keys[2001] != "A.k07000x" || keys[5000] != "A.k09999" {
		t.Errorf("got %d keys", len(keys))
	}
	must(t, tx.Abort(ctx))
}

func TestFramesBatchUnderLoad(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	frames := make(chan *nats.Msg, 10_000)
	_, err := o.Conn.ChanSubscribe("branch.A.ops", frames)
	must(t, err)
	// While the account is locked the requests pile up, and its release sets them all going at once.
	_, err = run(t, o.Client, client.Deposit("A.x", 1000), client.Deposit("B.y", 1))
	must(t, err)
	holder := begin(t, o.Client, client.Deposit("A.x", 1))
	var wg sync.WaitGroup
	for range 500 {
		wg.Go(func() { is(t, o.Client.Transfer(t.Context(), "A.x", "B.y", 1), nil) })
	}
	o.AwaitWaiters(t, nodes, 500)
	must(t, holder.Abort(t.Context()))
	wg.Wait()
	o.AwaitQuiet(t, nodes)
	if len(frames) > 600 {
		t.Errorf("500 PREPAREs and 500 COMMITs took %d frames", len(frames))
	}
}

// Every transaction counts as slow here, and the first attempt is wounded.
func TestASlowUpdateIsLoggedOnce(t *testing.T) {
	t.Parallel()
	var log harness.Output
	cluster, err := embedded.Start(t.Context(), embedded.Config{InMemory: true, Slow: time.Nanosecond, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	must(t, err)
	defer cluster.Close()
	c, ctx := cluster.Client(), t.Context()
	older, err := c.Begin(ctx)
	must(t, err)
	var attempts []string
	must(t, c.Update(ctx, func(tx *client.Tx) error {
		err := tx.Set(ctx, "A.x", nil)
		attempts = append(attempts, tx.ID())
		if len(attempts) == 1 {
			must(t, older.Set(ctx, "A.x", nil))
			must(t, older.Commit(ctx))
			<-tx.Done()
		}
		return err
	}))
	if len(attempts) != 2 || strings.Contains(log.String(), "txn="+attempts[0]) || strings.Count(log.String(), "txn="+attempts[1]) != 1 {
		t.Errorf("the attempts are %v, and the log is %s", attempts, log.String())
	}
}
