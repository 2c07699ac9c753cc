package api

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/test/internal/harness"
)

func whole(ops ...client.Op) client.Whole { return client.Whole{Ops: ops} }

func TestEachHasItsOwnOutcome(t *testing.T) {
	t.Parallel()
	c := start(t, embedded.Config{}).Client
	keyed := client.Whole{OnceAt: "A.k", Ops: []client.Op{client.Create("A.x", 10), client.Create("B.still", 7), client.Balance("A.x")}}
	first, err := c.Run(t.Context(), keyed)
	must(t, err)
	got := c.RunEach(t.Context(), []client.Whole{
		whole(client.Withdraw("A.x", 3), client.Deposit("B.y", 3)),
		whole(client.Withdraw("A.x", 99), client.Deposit("B.y", 99)),
		whole(client.Deposit("B.y", 1), client.Deposit("no branch", 1)),
		keyed,
		{DryRun: true, Ops: []client.Op{client.Deposit("B.dry", 5), client.Balance("B.dry")}},
		{ReadOnly: true, Ops: []client.Op{client.Balance("B.still")}},
		whole(client.Balance("B.still"), client.Balance("A.missing")),
	})
	for i, want := range []error{nil, client.ErrNegativeBalance, client.ErrInvalid, nil, nil, nil, client.ErrNotFound} {
		is(t, got[i].Err, want)
		if want != nil {
			is(t, got[i].Err, client.ErrAborted)
		}
	}
	if repeat := got[3]; !repeat.AlreadyCommitted || repeat.Txn != first.Txn || repeat.Values[2].Balance != 10 {
		t.Errorf("the repeat gave %+v", repeat)
	}
	if got[0].Txn == "" || got[4].Values[1].Balance != 5 || got[5].Values[0].Balance != 7 || len(got[6].Values) != 1 {
		t.Errorf("got %+v", got)
	}
	hasBalance(t, c, "A.x", 7)
	hasBalance(t, c, "B.y", 3)
	if none := c.RunEach(t.Context(), nil); len(none) != 0 {
		t.Errorf("nothing gave %v", none)
	}
}

func TestEachKeepsTheOrderOfALongList(t *testing.T) {
	t.Parallel()
	c := start(t, embedded.Config{}).Client
	wholes := make([]client.Whole, 4200)
	for i := range wholes {
		key := fmt.Sprint("A.n", i)
		wholes[i] = whole(client.Create(key, int64(i)), client.Deposit("B.count", 1), client.Balance(key))
	}
	_, err := run(t, c, client.Create("B.count", 0))
	must(t, err)
	for i, o := range c.RunEach(t.Context(), wholes) {
		must(t, o.Err)
		if o.Values[2].Balance != int64(i) {
			t.Fatalf("outcome %d is that of %d", i, o.Values[2].Balance)
		}
	}
	hasBalance(t, c, "B.count", int64(len(wholes)))
}

func TestEachStopsOnlyThoseThatHaveNotEnded(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	holder := begin(t, o.Client, client.Set("A.held", nil))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	wholes, ended := []client.Whole{whole(client.Set("A.held", []byte("late"))), whole(client.Deposit("B.free", 1))}, make(chan []client.Outcome)
	go func() { ended <- o.Client.RunEach(ctx, wholes) }()
	o.AwaitWaiters(t, nodes, 1)
	harness.Insist(t, "the other to commit", func(ctx context.Context) error {
		_, err := o.Client.Run(ctx, whole(client.Balance("B.free")))
		return err
	})
	cancel()
	got := <-ended
	is(t, got[0].Err, context.Canceled, client.ErrAborted)
	must(t, got[1].Err)
	for _, again := range o.Client.RunEach(ctx, wholes) {
		is(t, again.Err, context.Canceled, client.ErrAborted)
	}
	must(t, holder.Commit(t.Context()))
	hasBalance(t, o.Client, "B.free", 1)

	closed, err := client.New(o.Conn, client.Config{})
	must(t, err)
	closed.Close()
	for _, late := range closed.RunEach(t.Context(), wholes) {
		is(t, late.Err, client.ErrClosed, client.ErrAborted)
	}
}

// The repeat is refused, since the branch is away. That says nothing of the first try, which has committed.
func TestARepeatThatAbortsLeavesTheOutcomeUnknown(t *testing.T) {
	t.Parallel()
	server := harness.StartNATS(t, 1, false, "")
	o, proxy := harness.Observe(t, server.URL(), ""), harness.StartProxy(t, server.URL())
	a, err := branch.Start(t.Context(), harness.Connect(t, proxy.Address), branch.Config{Name: "A", InMemory: true})
	must(t, err)
	defer a.Stop()
	c, err := coord.Start(t.Context(), o.Conn, coord.Config{})
	must(t, err)
	defer c.Stop()
	must(t, o.Client.WaitFor(t.Context(), "A"))
	answer := proxy.Hold("PUB ", "COMMITTED")
	ended := make(chan []client.Outcome)
	go func() {
		ended <- o.Client.RunEach(t.Context(), []client.Whole{{OnceAt: "A.k", Ops: []client.Op{client.Deposit("A.x", 1)}}})
	}()
	answer.Await(t)
	proxy.Cut(true)
	if err := (<-ended)[0].Err; !errors.Is(err, client.ErrUnknownOutcome) || errors.Is(err, client.ErrAborted) {
		t.Errorf("got %v, which must be unknown", err)
	}
	answer.Lift()
}
