package harness

import (
	"cmp"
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

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/jsapi"
)

// Messages returns all that a stream holds, as any consumer gets it.
func (o *Observer) Messages(t testing.TB, stream string) (all []jetstream.Msg) {
	t.Helper()
	js, err := jetstream.New(o.Conn)
	if err != nil {
		t.Fatal(err)
	}
	Insist(t, "the messages of "+stream, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, Patience/12)
		defer cancel()
		consumer, err := js.CreateConsumer(ctx, stream, jetstream.ConsumerConfig{AckPolicy: jetstream.AckNonePolicy, Replicas: 1, InactiveThreshold: Patience})
		if err != nil {
			return err
		}
		all = nil
		for count := int(consumer.CachedInfo().NumPending); len(all) < count; {
			batch, err := consumer.Fetch(min(count-len(all), 256), jetstream.FetchMaxWait(Patience/12))
			if err != nil {
				return err
			}
			before := len(all)
			for msg := range batch.Messages() {
				all = append(all, msg)
			}
			if batch.Error() != nil || len(all) == before {
				return errors.Join(errors.New("the consumer has stopped"), batch.Error())
			}
		}
		return nil
	})
	return all
}

// Events returns the payloads in the stream of events.
func (o *Observer) Events(t testing.TB) (payloads []string) {
	t.Helper()
	for _, msg := range o.Messages(t, jsapi.EventsStream(o.Prefix)) {
		payloads = append(payloads, string(msg.Data()))
	}
	return payloads
}

// Changes returns a branch's changes, from the stream of changes.
func (o *Observer) Changes(t testing.TB, branch string) (all []client.Change) {
	t.Helper()
	for _, msg := range o.Messages(t, jsapi.ChangesStream(o.Prefix)) {
		var some []client.Change
		if err := json.Unmarshal(msg.Data(), &some); err != nil {
			t.Fatal(err)
		}
		if strings.HasSuffix(msg.Subject(), "."+branch) {
			all = append(all, some...)
		}
	}
	return all
}

// Continues reports whether a change says that none is missing since another.
func Continues(c, last client.Change) bool {
	return c.Seq > last.Seq && cmp.Or(c.Follows, c.Seq-1) == last.Seq
}

// eventsOf returns how many events a transfer has. Some have enough for an atomic batch.
func eventsOf(n int) int { return map[bool]int{false: 1, true: 12}[n%5 == 0] }

// Follow watches the branches' changes from the first on, and resumes after an outage. It returns what AuditStreams needs.
func (l *Ledger) Follow(t testing.TB, c *client.Client) (seen func(branch string) []client.Change) {
	ctx, cancel := context.WithCancel(t.Context())
	var mu sync.Mutex
	var wg sync.WaitGroup
	got := map[string][]client.Change{}
	for _, name := range l.branches {
		wg.Go(func() {
			for from := uint64(1); ctx.Err() == nil; {
				for change, err := range c.Watch(ctx, name+".", from) {
					if err != nil && ctx.Err() == nil && !errors.Is(err, client.ErrUnavailable) {
						t.Errorf("the watch of %s ends: %v", name, err)
						return
					} else if err == nil {
						mu.Lock()
						got[name], from = append(got[name], change), change.Seq+1
						mu.Unlock()
					}
				}
			}
		})
	}
	t.Cleanup(func() {
		cancel()
		wg.Wait()
	})
	return func(branch string) []client.Change {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(got[branch])
	}
}

// AuditStreams follows Audit and AwaitQuiet. It checks that the transfers which have taken effect, and no others, have their events
// and their changes once and in order; that each watcher has had the same; and that the tills' statements do.
func (l *Ledger) AuditStreams(t testing.TB, o *Observer, seen func(branch string) []client.Change) (events, changes int) {
	t.Helper()
	markers := map[string]int64{}
	for _, name := range l.branches {
		feed := o.Changes(t, name)
		changes += len(feed)
		l.auditFeed(t, o.Client, name, feed, markers)
		Eventually(t, "the watcher of "+name+" to catch up", func() bool { return len(seen(name)) >= len(feed) })
		if !reflect.DeepEqual(seen(name), feed) {
			t.Errorf("the watcher of %s has had other changes than the stream", name)
		}
	}
	parts, ids, latest := map[int]int{}, map[string]bool{}, map[string]time.Time{}
	for _, msg := range o.Messages(t, jsapi.EventsStream(o.Prefix)) {
		var n, part int
		if _, err := fmt.Sscan(string(msg.Data()), &n, &part); err != nil {
			t.Fatal(err)
		}
		e, id := l.entries[n], msg.Headers().Get(jetstream.MsgIDHeader)
		if part != parts[n] || ids[id] || e.told == nil && e.ended.Before(latest[e.to]) {
			t.Fatalf("event %s, part %d of transfer %d, is stored twice or out of order", id, part, n)
		}
		parts[n], ids[id] = part+1, true
		if e.began.After(latest[e.to]) {
			latest[e.to] = e.began
		}
	}
	for n, e := range l.entries {
		if want := eventsOf(n) * int(min(markers[marker(e.to, n)], 1)); parts[n] != want {
			t.Fatalf("transfer %d, which was told %v, has %d events of %d", n, e.told, parts[n], want)
		}
	}
	return len(ids), changes
}

// auditFeed replays a branch's changes, and adds the markers that they make.
func (l *Ledger) auditFeed(t testing.TB, c *client.Client, name string, feed []client.Change, markers map[string]int64) {
	t.Helper()
	till, balances := name+".till", map[string]int64{}
	var statement []client.Change
	for i, change := range feed {
		n, isMarker := strings.CutPrefix(change.Key, name+".marker/")
		if i > 0 && !Continues(change, feed[i-1]) || isMarker && change.Memo != n {
			t.Fatalf("change %d of %s is %s", i+1, name, change)
		}
		if !isMarker && change.Key != till {
			continue
		}
		balances[change.Key] += change.Delta
		if change.Balance != balances[change.Key] {
			t.Fatalf("the changes add up to %d at %s", balances[change.Key], change)
		}
		markers[change.Key] = change.Balance
		if !isMarker {
			change.Follows = 0
			statement = append(statement, change)
		}
	}
	slices.Reverse(statement)
	Insist(t, "the keys of "+name, func(ctx context.Context) error {
		values, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Balance(till), client.Scan(name+".marker/", "", 0)}})
		if err != nil {
			return err
		}
		keys := map[string]int64{till: values.Values[0].Balance}
		for _, e := range values.Values[1].Entries {
			keys[e.Key] = e.Balance
		}
		if text := differences(balances, keys); text != "" {
			t.Errorf("the changes of %s do not give its keys: %s", name, text)
		}
		var pages []client.Change
		for before := ""; before != "" || pages == nil; {
			var page []client.Change
			page, before, err = c.History(ctx, till, before, 300)
			if err != nil {
				return err
			}
			pages = append(pages, page...)
		}
		if !reflect.DeepEqual(pages, statement) {
			t.Errorf("the statement of %s has %d entries, and the stream %d", till, len(pages), len(statement))
		}
		return nil
	})
}
