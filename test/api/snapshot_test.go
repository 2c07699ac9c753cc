package api

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/test/internal/harness"
)

func keysOf(t *testing.T, entries func(func(client.Entry, error) bool)) (keys []string) {
	t.Helper()
	for e, err := range entries {
		must(t, err)
		keys = append(keys, e.Key)
	}
	return keys
}

func TestASnapshotPassesOpenTransactions(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		c, ctx := o.Client, t.Context()
		_, err := run(t, c, client.Deposit("A.acct/x", 10), client.Deposit("B.acct/y", 5), client.Set("B.acct/note", []byte("old")))
		must(t, err)
		reader, err := c.BeginReadOnly(ctx)
		must(t, err)
		writer, err := c.Begin(ctx)
		must(t, err)
		_, err = writer.Do(ctx, client.Withdraw("A.acct/x", 4), client.Deposit("B.acct/z", 4), client.Delete("B.acct/note"))
		must(t, err)

		reads := []client.Op{client.Sum("A.acct/"), client.Sum("B.acct/"), client.Lookup("B.acct/note")}
		shows := func(values []client.Value, want string) {
			t.Helper()
			if got := fmt.Sprintf("%d %d/%d %q", values[0].Sum, values[1].Sum, values[1].Count, values[2].Data); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
		whole, err := c.Run(ctx, client.Whole{Ops: reads, ReadOnly: true})
		must(t, err)
		shows(whole.Values, `10 5/1 "old"`)
		_, err = reader.Do(ctx, reads...)
		must(t, err)

		must(t, writer.Commit(ctx)) // the older reader has not wounded it
		values, err := reader.Do(ctx, reads...)
		must(t, err)
		shows(values, `10 5/1 "old"`)
		must(t, reader.Commit(ctx))
		whole, err = c.Run(ctx, client.Whole{Ops: reads, ReadOnly: true})
		must(t, err)
		shows(whole.Values, `6 9/2 ""`)
	})
}

func TestASnapshotTakesNoWrite(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	for _, op := range []client.Op{client.Deposit("A.x", 1), client.Delete("A.x"), client.Lookup("A.x").ForUpdate()} {
		_, err := c.Run(ctx, client.Whole{Ops: []client.Op{op}, ReadOnly: true})
		is(t, err, client.ErrInvalid, client.ErrAborted)
		is(t, c.View(ctx, func(tx *client.Tx) error {
			_, _ = tx.Do(ctx, op) // to ignore the error is no way round it
			return nil
		}), client.ErrInvalid)
	}
	_, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Sum("A.")}, ReadOnly: true, Once: "key"})
	is(t, err, client.ErrInvalid)
	mine := errors.New("mine")
	is(t, c.View(ctx, func(*client.Tx) error { return mine }), mine)
	is(t, c.View(ctx, func(tx *client.Tx) error { return second(tx.Balance(ctx, "A.x")) }), client.ErrNotFound)
}

func second[T any](_ T, err error) error { return err }

func TestASnapshotGetsTooOld(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{MaxSnapshotAge: 200 * time.Millisecond}).Client, t.Context()
	harness.Eventually(t, "a snapshot to get too old", func() bool {
		err := c.View(ctx, func(tx *client.Tx) error {
			for range 100 {
				if _, err := tx.Sum(ctx, "A."); err != nil {
					return err
				}
				time.Sleep(20 * time.Millisecond)
			}
			return nil
		})
		return errors.Is(err, client.ErrSnapshotTooOld) && errors.Is(err, client.ErrAborted)
	})
}

func TestLongScansAndSumsBothWays(t *testing.T) {
	t.Parallel()
	c, ctx := start(t, embedded.Config{}).Client, t.Context()
	var ops []client.Op
	var want []string
	for i := range 5000 {
		key := fmt.Sprintf("A.k%04d", i)
		want = append(want, key)
		if i%10 == 0 {
			ops = append(ops, client.Set(key, []byte("7")))
		} else {
			ops = append(ops, client.Deposit(key, 2))
		}
	}
	_, err := run(t, c, append(ops, client.Deposit("A.j", math.MaxInt64), client.Deposit("A.l", 1))...)
	must(t, err)
	for _, within := range []func(context.Context, func(*client.Tx) error) error{c.View, c.Update} {
		must(t, within(ctx, func(tx *client.Tx) error {
			backwards := keysOf(t, tx.ScanReverse(ctx, "A.k"))
			slices.Reverse(backwards)
			if !slices.Equal(backwards, want) || !slices.Equal(keysOf(t, tx.Scan(ctx, "A.k")), want) {
				t.Error("a scan has other keys than were written")
			}
			values, err := tx.Do(ctx, client.Sum("A.k"), client.ScanReverse("A.k", "A.k0002", 0), client.Scan("A.k", "", 0))
			must(t, err)
			if sum, last := values[0], values[1]; sum.Sum != 9000 || sum.Count != 4500 || len(last.Entries) != 2 || last.Entries[0].Key != "A.k0001" || len(values[2].Entries) != 5000 {
				t.Errorf("the sum is %+v, and the last page %+v", sum, last)
			}
			return nil
		}))
		is(t, within(ctx, func(tx *client.Tx) error { return second(tx.Sum(ctx, "A.")) }), client.ErrOverflow)
	}
	for _, op := range []client.Op{client.Scan("A.k", "B.k1", 1), client.ScanReverse("A.k", "B.k1", 1), client.ScanReverse("A.k", "", -1)} {
		is(t, second(run(t, c, op)), client.ErrInvalid)
	}
}

func TestBookersOfTheirOwnRoomsNeverAbort(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		const rooms, bookings = 16, 5
		var wg sync.WaitGroup
		for room := range rooms {
			wg.Go(func() {
				for range bookings {
					if err := harness.Book(t.Context(), o.Client, fmt.Sprintf("A.room%d/", room)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		values, err := run(t, o.Client, client.Scan("A.room", "", 0))
		must(t, err)
		if len(values[0].Entries) != rooms*bookings {
			t.Errorf("there are %d bookings", len(values[0].Entries))
		}
	})
}

func TestSnapshotsAddUpUnderLoad(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{DataDir: t.TempDir()})
	ledger := harness.OpenLedger(t, o.Client, "A", "B")
	stop, snapshots := ledger.Load(t, o.Client, harness.Patience), ledger.Watch(t, o.Client)
	for range 10 {
		ledger.AwaitCommits(t, 5)
		result, err := o.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Sum("A.till"), client.Sum("B.till")}, ReadOnly: true})
		must(t, err)
		if result.Values[0].Sum+result.Values[1].Sum != 2_000_000_000 {
			t.Errorf("the tills are %d and %d", result.Values[0].Sum, result.Values[1].Sum)
		}
	}
	stop()
	snapshots()
}
