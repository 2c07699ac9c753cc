package api

import (
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/test/internal/harness"
)

func do(t *testing.T, c *client.Client, ops ...client.Op) []client.Value {
	t.Helper()
	result, err := c.Run(t.Context(), client.Whole{Ops: ops})
	must(t, err)
	return result.Values
}

func try(t *testing.T, c *client.Client, ops ...client.Op) error {
	_, err := c.Run(t.Context(), client.Whole{Ops: ops})
	return err
}

func TestACardPaymentStepByStep(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	must(t, c.Update(ctx, func(tx *client.Tx) error {
		return errors.Join(tx.OpenAccount(ctx, "B.world", client.NoFloor), tx.OpenAccount(ctx, "A.ann", -10), tx.OpenAccount(ctx, "B.shop", 0),
			tx.Withdraw(ctx, "B.world", 100), tx.Credit(ctx, "A.ann", 100), tx.Hold(ctx, "A.ann", 110, "a.auth"), tx.Expire(ctx, "A.auth", time.Hour))
	}))
	v := do(t, c, client.Balance("A.ann"), client.Get("A.auth"), client.Available("A.ann"))
	if v[0].Balance != 100 || v[0].Held != 110 || v[0].Floor != -10 || v[2].Balance != -10 ||
		v[1].Kind != client.Held || v[1].Held != 110 || v[1].HeldOn != "A.ann" || v[1].ExpiresIn <= 0 || v[1].ExpiresIn > time.Hour {
		t.Errorf("got %+v", v)
	}
	is(t, c.Pay(ctx, "A.p1", "A.ann", "B.shop", 1), client.ErrNegativeBalance)
	is(t, c.Pay(ctx, "A.p1", "B.world", "B.shpo", 1), client.ErrNotFound)
	is(t, try(t, c, client.Capture("A.auth", 111)), client.ErrCondition)
	is(t, try(t, c, client.Hold("A.ann", 1, "B.auth")), client.ErrInvalid)
	is(t, try(t, c, client.OpenAccount("A.x", 1)), client.ErrInvalid)
	is(t, try(t, c, client.Expire("A.auth", 0)), client.ErrInvalid)
	must(t, c.Update(ctx, func(tx *client.Tx) error {
		err := errors.Join(tx.Capture(ctx, "A.auth", 100), tx.Credit(ctx, "B.shop", 100), tx.Hold(ctx, "A.ann", 3, "A.again"), tx.Release(ctx, "A.again"))
		if available, _ := tx.Available(ctx, "A.ann"); available != 0 {
			t.Errorf("%d is available", available)
		}
		return errors.Join(err, tx.CloseAccount(ctx, "A.ann"))
	}))
	if v := do(t, c, client.Scan("A.", "", 0), client.Sum("B.")); len(v[0].Entries) != 0 || v[1].Sum != 0 || v[1].Count != 2 {
		t.Errorf("what is left is %+v", v)
	}
}

// Readers keep the account's lock taken, so the expiries have to queue for it.
func TestEachHoldIsCapturedOrExpires(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		const workers, each = 8, 25
		c := o.Client
		do(t, c, client.Create("A.ann", 10*workers*each), client.Create("B.shop", 0))
		var captured atomic.Int64
		var wg sync.WaitGroup
		for worker := range workers {
			wg.Go(func() {
				for n := range each {
					hold := "A.auth/" + strconv.Itoa(worker*each+n)
					err := errors.Join(try(t, c, client.Hold("A.ann", 10, hold), client.Expire(hold, time.Duration(1+n*n*20)*time.Microsecond)),
						try(t, c, client.Available("A.ann"), client.Balance("B.shop")))
					if err == nil && n%5 > 0 {
						err = try(t, c, client.Capture(hold, 7), client.Credit("B.shop", 7))
						if err == nil {
							captured.Add(7)
						}
					}
					if err != nil && !errors.Is(err, client.ErrNotFound) {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		harness.Eventually(t, "the last expiry", func() bool { return len(do(t, c, client.Scan("A.auth/", "", 1))[0].Entries) == 0 })
		if v := do(t, c, client.Balance("A.ann"), client.Balance("B.shop")); v[0].Held != 0 || v[0].Balance != 10*workers*each-captured.Load() || v[1].Balance != captured.Load() {
			t.Errorf("%d was captured, which leaves %+v", captured.Load(), v)
		}
	})
}

func TestALeaseIsNeverTakenEarly(t *testing.T) {
	t.Parallel()
	const term = 300 * time.Millisecond
	c := start(t, embedded.Config{}).Client
	take := func(who string) error {
		return try(t, c, client.IfAbsent("A.lease"), client.Set("A.lease", []byte(who)), client.Expire("A.lease", term))
	}
	asked := time.Now()
	must(t, take("first"))
	harness.Eventually(t, "the lease", func() bool { return take("second") == nil })
	if waited := time.Since(asked); waited < term {
		t.Errorf("it was taken after %v", waited)
	}
}
