package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/test/internal/harness"
)

// eachKeeping runs a test with history in memory, and with history in JetStream.
func eachKeeping(t *testing.T, test func(*testing.T, *harness.Observer)) {
	t.Helper()
	t.Parallel()
	for name, dir := range map[string]string{"in memory": "", "durable": t.TempDir()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t, embedded.Config{Prefix: "team.bank", DataDir: dir, History: time.Hour}))
		})
	}
}

func take(t *testing.T, c *client.Client, prefix string, from uint64, n int) (changes []client.Change, err error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	for change, err := range c.Watch(ctx, prefix, from) {
		if err != nil {
			return changes, err
		}
		changes = append(changes, change)
		if len(changes) == n {
			break
		}
	}
	return changes, nil
}

func TestOnlyACommitPublishes(t *testing.T) {
	eachKeeping(t, func(t *testing.T, o *harness.Observer) {
		c, ctx := o.Client, t.Context()
		sub, err := o.Conn.SubscribeSync("team.bank.txbus.events.>")
		must(t, errors.Join(err, o.Conn.Flush()))
		_, err = run(t, c, client.Deposit("A.x", 1), client.Publish("never", nil), client.Withdraw("A.x", 2))
		is(t, err, client.ErrNegativeBalance)
		must(t, begin(t, c, client.Deposit("A.x", 1), client.Publish("never", nil)).Abort(ctx))
		_, err = c.Run(ctx, client.Whole{DryRun: true, Ops: []client.Op{client.Publish("never", nil)}})
		must(t, err)

		largest := bytes.Repeat([]byte{0, '\n', 0xff, '\n'}, 16<<10)
		tx := begin(t, c, client.Publish("order.paid", largest).WithHeader("Trace", "a: b").WithHeader("Trace", "ü"))
		must(t, errors.Join(tx.Memo(ctx, "m"), tx.Deposit(ctx, "B.y", 1), tx.Publish(ctx, "order.sent", nil), tx.Commit(ctx)))
		for i, want := range [][]byte{largest, nil} {
			msg, err := sub.NextMsg(harness.Patience)
			must(t, err)
			if !bytes.Equal(msg.Data, want) || msg.Header.Get("Txbus-Txn") != tx.ID() || msg.Header.Get("Nats-Msg-Id") != fmt.Sprint(tx.ID(), ".B.", i+1) ||
				i == 0 && (msg.Subject != "team.bank.txbus.events.order.paid" || !slices.Equal(msg.Header["Trace"], []string{"a: b", "ü"})) {
				t.Errorf("event %d is on %s, with %v and %d bytes", i, msg.Subject, msg.Header, len(msg.Data))
			}
		}

		// An event that has waited for an operation must not shift the blame for a failure.
		tx = begin(t, c, client.Publish("never", nil))
		if values, err := tx.Do(ctx, client.Balance("B.y"), client.Balance("B.none")); len(values) != 1 || !errors.Is(err, client.ErrNotFound) {
			t.Errorf("got %v and %v", values, err)
		}
	})
}

func TestBadEventsAndMemos(t *testing.T) {
	t.Parallel()
	c := start(t, embedded.Config{}).Client
	event := client.Publish("a", nil)
	for i, op := range []client.Op{
		client.Publish("", nil), client.Publish("a.*", nil), client.Publish("a.>", nil), client.Publish("a..b", nil), client.Publish("a.", nil),
		client.Publish("a b", nil), client.Publish("a\r\nPUB b", nil), client.Memo("\xff"), client.Deposit("A.x", 1).WithHeader("A", "b"),
		event.WithHeader("Nats-Rollup", "all"), event.WithHeader("txbus-txn", "x"), event.WithHeader("A", "b\nC: d"), event.WithHeader("A", "b\r"),
		event.WithHeader("A: b", "c"), event.WithHeader("", "c"), event.WithHeader("A", "Nats-Expected-Last-Sequence"),
		client.History("A.x", "", 0), client.History("A.x", "soon", 0), client.History("A.x", "", -1),
	} {
		if _, err := run(t, c, op); !errors.Is(err, client.ErrInvalid) {
			t.Errorf("operation %d: %v", i, err)
		}
	}
	for _, op := range []client.Op{
		client.Publish("a", make([]byte, 64<<10+1)), client.Publish(strings.Repeat("a", 257), nil), event.WithHeader("A", strings.Repeat("b", 4096)),
		client.Memo(strings.Repeat("m", 1025)), client.History("A.x", "", 1001),
	} {
		_, err := run(t, c, op)
		is(t, err, client.ErrLimit)
	}
	for _, op := range []client.Op{event, client.Memo("m")} {
		_, err := c.Run(t.Context(), client.Whole{ReadOnly: true, Ops: []client.Op{op}})
		is(t, err, client.ErrInvalid)
	}
	_, err := take(t, c, "A.", client.FromNow, 1)
	is(t, err, client.ErrInvalid)
}

func TestStatements(t *testing.T) {
	eachKeeping(t, func(t *testing.T, o *harness.Observer) {
		c, ctx := o.Client, t.Context()
		const account, entries = `A.a"b\c`, 45
		for n := int64(1); n <= entries; n++ {
			_, err := run(t, c, client.Deposit(account, n), client.Deposit(account+"x", 1), client.Deposit("B.y", 1), client.Memo(fmt.Sprint("line\n", n)))
			must(t, err)
		}
		// A statement waits for no open transaction, and shows nothing of it.
		open := begin(t, c, client.Deposit(account, 1000))
		var all []client.Change
		for before, pages := "", 0; before != "" || pages == 0; pages++ {
			page, next, err := c.History(ctx, account, before, 0)
			must(t, err)
			if len(page) != min(20, entries-len(all)) {
				t.Fatalf("page %d has %d entries", pages, len(page))
			}
			all, before = append(all, page...), next
		}
		must(t, open.Abort(ctx))
		for i, e := range all {
			n := int64(entries - i)
			if e.Key != account || e.Delta != n || e.Balance != n*(n+1)/2 || e.Memo != fmt.Sprint("line\n", n) || !slices.Equal(e.Others, []string{account + "x", "B.y"}) ||
				time.Since(e.Time).Abs() > time.Hour {
				t.Errorf("entry %d is %s", i, e)
			}
		}
		if page, _, err := c.History(ctx, account, fmt.Sprint(all[41].Seq), 2); err != nil || !reflect.DeepEqual(page, all[42:44]) {
			t.Errorf("before a number: %v, %v", page, err)
		}
		_, err := run(t, c, client.Withdraw(account, all[0].Balance), client.CloseAccount(account), client.Set("A.t", nil))
		must(t, err)
		if page, _, err := c.History(ctx, account, "", 2); err != nil || len(page) != 2 || !page[0].Deleted || !reflect.DeepEqual(page[1], all[0]) {
			t.Errorf("once it is closed: %v, %v", page, err)
		}
		_, _, err = c.History(ctx, "A.none", "", 0)
		is(t, err, client.ErrNotFound)
		_, _, err = c.History(ctx, "A.t", "", 0)
		is(t, err, client.ErrWrongKind)
	})
}

func TestChangesOverASnapshotGiveTheState(t *testing.T) {
	eachKeeping(t, func(t *testing.T, o *harness.Observer) {
		c, ctx := o.Client, t.Context()
		ledger := harness.OpenLedger(t, c, "A", "B")
		stop := ledger.Load(t, c, harness.Patience)
		ledger.AwaitCommits(t, 10)
		read := func() (state map[string]string, position client.Position) {
			state = map[string]string{}
			must(t, c.View(ctx, func(tx *client.Tx) (err error) {
				for e, err := range tx.Scan(ctx, "A.") {
					if err != nil {
						return err
					}
					state[e.Key] = string(e.Data)
				}
				position, err = tx.Position(ctx, "A")
				return err
			}))
			return state, position
		}
		state, from := read()
		_, err := run(t, c, client.Set("A.bytes", []byte{0xff, 0}), client.Set("A.empty", nil), client.Set("A.lease", []byte("<\x00\"é")),
			client.Expire("A.lease", time.Millisecond), client.Set("A.large", bytes.Repeat([]byte{1}, 64<<10)))
		must(t, err)
		ledger.AwaitCommits(t, 10)
		stop()
		harness.Eventually(t, "the lease to expire", func() bool { _, err := run(t, c, client.Get("A.lease")); return err != nil })
		want, to := read()
		changes, err := take(t, c, "A.", from.Next, int(to.Next-from.Next))
		must(t, err)
		for i, change := range changes {
			var again client.Change
			text, err := json.Marshal(change)
			must(t, errors.Join(err, json.Unmarshal(text, &again)))
			if change.Seq != from.Next+uint64(i) || !reflect.DeepEqual(again, change) {
				t.Fatalf("change %d is %.200s", i, text)
			}
			state[change.Key] = string(change.Data)
			if change.Deleted {
				delete(state, change.Key)
			} else if change.Kind == client.Account {
				state[change.Key] = fmt.Sprint(change.Balance)
			}
		}
		if !reflect.DeepEqual(state, want) {
			t.Errorf("the replay has %d keys of %d, or other values", len(state), len(want))
		}
		if some, err := take(t, c, "A.l", client.FromOldest, 3); err != nil || some[0].Expires.IsZero() || some[1].Key != "A.large" || some[2].Txn != "expiry" {
			t.Errorf("under a prefix: %.200v, %v", some, err)
		}
		_, err = take(t, c, "A.", to.Next+100, 1)
		is(t, err, client.ErrChangesGone)
	})
}

func TestAWatcherThatFallsBehindInMemoryIsTold(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{History: time.Hour, HistoryMaxBytes: 64 << 10})
	_, err := run(t, o.Client, client.Deposit("A.x", 1))
	must(t, err)
	first, err := take(t, o.Client, "A.", 1, 1)
	must(t, err)
	for range 3 {
		_, err = run(t, o.Client, client.Set("A.t", bytes.Repeat([]byte("v"), 40<<10)))
		must(t, err)
	}
	o.AwaitQuiet(t, nodes)
	_, err = take(t, o.Client, "A.", first[0].Seq+1, 1)
	is(t, err, client.ErrChangesGone)
	if oldest, err := take(t, o.Client, "A.", client.FromOldest, 1); err != nil || oldest[0].Seq != first[0].Seq+3 {
		t.Errorf("the oldest that is kept: %.100v, %v", oldest, err)
	}

	c, err := client.New(o.Conn, client.Config{})
	must(t, err)
	for _, err := range c.Watch(t.Context(), "A.", client.FromOldest) {
		c.Close()
		if err != nil {
			is(t, err, client.ErrClosed)
		}
	}
}

func TestAWatchFromNowHasOnlyWhatFollows(t *testing.T) {
	t.Parallel()
	cluster, err := embedded.Start(t.Context(), embedded.Config{InMemory: true, History: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	c := cluster.Client()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	deposit := func() error {
		_, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.x", 1)}})
		return err
	}
	if err := deposit(); err != nil {
		t.Fatal(err)
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	wg.Go(func() {
		for deposit() == nil {
			time.Sleep(time.Millisecond)
		}
	})
	var got []int64
	for change, err := range c.Watch(ctx, "A.", client.FromNow) {
		got = append(got, change.Balance)
		if err != nil {
			t.Fatal(err)
		} else if len(got) == 3 {
			break
		}
	}
	if got[0] < 2 || got[1] != got[0]+1 || got[2] != got[1]+1 {
		t.Errorf("the balances are %v", got)
	}
}
