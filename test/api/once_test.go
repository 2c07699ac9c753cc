package api

import (
	"bytes"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestAKeyThatNamesItsBranch(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	do(t, c, client.Create("A.x", 100), client.Create("B.y", 0), client.Set("A.invoice", []byte("apart")))
	out, in := client.Withdraw("A.x", 30), client.Credit("B.y", 30)
	request := client.Whole{OnceAt: "A.invoice", Ops: []client.Op{out, in, client.Balance("B.y"), client.Scan("A.", "", 0)}}
	first, err := c.Run(ctx, request)
	must(t, err)
	do(t, c, client.Deposit("B.y", 1))
	again, err := c.Run(ctx, request)
	must(t, err)
	want := client.Result{AlreadyCommitted: true, Txn: first.Txn, Values: first.Values, Keys: []string{"", "", "B.y", "A."}}
	if diff := cmp.Diff(want, again); diff != "" || first.AlreadyCommitted || first.Txn == "" || first.Values[2].Balance != 30 {
		t.Errorf("the first gives %+v\n%s", first, diff)
	}
	request.Ops[0], request.Ops[1] = in, out
	_, err = c.Run(ctx, request)
	is(t, err, client.ErrKeyReused, client.ErrAborted)

	// Under a fingerprint, neither the order nor a timestamp matters.
	for n, ops := range [][]client.Op{{out, in}, {in, out}} {
		result, err := c.Run(ctx, client.Whole{OnceAt: "B.rent", Fingerprint: "rent 30", Ops: append(ops, client.Set("A.journal", []byte{byte(n)}))})
		if err != nil || result.AlreadyCommitted != (n == 1) || len(result.Values) != 3 {
			t.Errorf("try %d gives %+v, %v", n, result, err)
		}
	}
	result, err := c.Run(ctx, client.Whole{OnceAt: "B.rent", Fingerprint: "rent 30", Ops: []client.Op{client.Balance("A.x")}})
	is(t, err, client.ErrValuesLost)
	if !result.AlreadyCommitted {
		t.Error("a repeat that reads is not told that it is one")
	}
	_, err = c.Run(ctx, client.Whole{OnceAt: "B.rent", Fingerprint: "rent 31", Ops: []client.Op{out, in}})
	is(t, err, client.ErrKeyReused)
	if v := do(t, c, client.Balance("A.x"), client.Get("A.journal")); v[0].Balance != 40 || v[1].Data[0] != 0 {
		t.Errorf("got %+v", v)
	}
}

func TestKeysThatAreRefused(t *testing.T) {
	t.Parallel()
	c, big := start(t, embedded.Config{}).Client, bytes.Repeat([]byte("x"), 64<<10)
	do(t, c, client.Set("B.big", big))
	ops := []client.Op{client.Deposit("A.x", 1), client.Get("B.big"), client.Get("B.big")}
	for _, w := range []struct {
		client.Whole
		want error
	}{
		{client.Whole{OnceAt: "invoice"}, client.ErrInvalid}, {client.Whole{OnceAt: "A.k", Once: "k"}, client.ErrInvalid},
		{client.Whole{Fingerprint: "f"}, client.ErrInvalid}, {client.Whole{OnceAt: "A.k", ReadOnly: true}, client.ErrInvalid},
		{client.Whole{OnceAt: "A.k", Ops: ops}, client.ErrLimit},
	} {
		_, err := c.Run(t.Context(), w.Whole)
		is(t, err, w.want, client.ErrAborted)
	}
	for range 2 {
		result, err := c.Run(t.Context(), client.Whole{OnceAt: "A.k", Ops: ops[:2]})
		if err != nil || !bytes.Equal(result.Values[1].Data, big) {
			t.Fatalf("the longest value is not stored: %v", err)
		}
	}
	if v := do(t, c, client.Balance("A.x")); v[0].Balance != 1 {
		t.Errorf("the balance is %d", v[0].Balance)
	}
}

func TestUpdateOnce(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		c, ctx := o.Client, t.Context()
		next := func(tx *client.Tx) ([]byte, error) {
			if err := tx.Deposit(ctx, "B.counter", 1); err != nil {
				return nil, err
			}
			return tx.Get(ctx, "B.counter")
		}
		// One that fails does not use up its key.
		oops := errors.New("oops")
		for want, data := range map[error][]byte{oops: nil, client.ErrLimit: make([]byte, 4<<10+1)} {
			_, _, err := c.UpdateOnce(ctx, "A.order", "f", func(tx *client.Tx) ([]byte, error) {
				if _, err := next(tx); err != nil || data != nil {
					return data, err
				}
				return nil, oops
			})
			is(t, err, want)
		}
		_, _, err := c.UpdateOnce(ctx, "A.order", "f", func(tx *client.Tx) ([]byte, error) { return []byte("lost"), tx.Commit(ctx) })
		is(t, err, client.ErrInvalid, client.ErrAborted)
		var firsts atomic.Int64
		var wg sync.WaitGroup
		for range 16 {
			wg.Go(func() {
				data, repeated, err := c.UpdateOnce(ctx, "A.order", "f", next)
				if string(data) != "1" || err != nil {
					t.Errorf("got %q, %v", data, err)
				} else if !repeated {
					firsts.Add(1)
				}
			})
		}
		wg.Wait()
		_, _, err = c.UpdateOnce(ctx, "A.order", "g", next)
		is(t, err, client.ErrKeyReused)
		if firsts.Load() != 1 || do(t, c, client.Balance("B.counter"))[0].Balance != 1 {
			t.Errorf("%d calls were the first", firsts.Load())
		}
	})
}

// A transaction with no operations uses a key up. It must not pass for an UpdateOnce, nor that for it.
func TestUsingUpAKeyIsNoUpdate(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	pay := func(key string) (repeated bool, err error) {
		_, repeated, err = c.UpdateOnce(ctx, key, "", func(tx *client.Tx) ([]byte, error) { return nil, tx.Deposit(ctx, "A.x", 1) })
		return repeated, err
	}
	for _, want := range []bool{false, true} {
		if result, err := c.Run(ctx, client.Whole{OnceAt: "A.used"}); err != nil || result.AlreadyCommitted != want {
			t.Errorf("using up a key gives %+v, %v", result, err)
		}
		if repeated, err := pay("A.paid"); err != nil || repeated != want {
			t.Errorf("an update gives %v, %v", repeated, err)
		}
	}
	_, err := pay("A.used")
	is(t, err, client.ErrKeyReused)
	_, err = c.Run(ctx, client.Whole{OnceAt: "A.paid"})
	is(t, err, client.ErrKeyReused)
}

func TestAKeyThatNamesNoBranchAppliesOnce(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		c, ctx := o.Client, t.Context()
		do(t, c, client.Create("A.x", 100), client.Create("B.y", 0))
		out, in := client.Withdraw("A.x", 30), client.Deposit("B.y", 30)
		var firsts atomic.Int64
		var wg sync.WaitGroup
		for i := range 16 {
			wg.Go(func() {
				result, err := c.Run(ctx, client.Whole{Once: "k", Ops: [][]client.Op{{out, in}, {in, out}}[i%2]})
				if err == nil && !result.AlreadyCommitted {
					firsts.Add(1)
				} else if err != nil && !errors.Is(err, client.ErrKeyReused) {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if paid := do(t, c, client.Balance("B.y"))[0].Balance; paid != 30 || firsts.Load() != 1 {
			t.Errorf("%d calls were the first, and %d has been paid", firsts.Load(), paid)
		}
		must(t, c.TransferOnce(ctx, "within", "A.x", "A.z", 1))
		is(t, c.TransferOnce(ctx, "within", "B.y", "B.z", 1), client.ErrKeyReused)
	})
}

func TestAtTheLimitOnlyNewKeysAreBusy(t *testing.T) {
	t.Parallel()
	o, ctx := start(t, embedded.Config{MaxKeyMemory: 4 << 10}), t.Context()
	c, paid := o.Client, 0
	do(t, c, client.OpenAccount("A.world", client.NoFloor), client.Create("B.y", 0))
	var err error
	for ; err == nil && paid < 1000; paid++ {
		err = c.Pay(ctx, "A."+strconv.Itoa(paid), "A.world", "B.y", 1)
	}
	is(t, err, client.ErrBusy, client.ErrAborted)
	is(t, c.TransferOnce(ctx, "old-form", "A.world", "B.y", 1), client.ErrBusy)
	must(t, errors.Join(c.Pay(ctx, "A.0", "A.world", "B.y", 1), c.Pay(ctx, "B.0", "A.world", "B.y", 1), c.Transfer(ctx, "A.world", "B.y", 1)))
	if got := do(t, c, client.Balance("B.y"))[0].Balance; paid != 81 || got != 82 {
		t.Errorf("try %d was refused, and %d has been paid", paid, got)
	}
}
