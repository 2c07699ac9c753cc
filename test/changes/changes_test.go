// Package changes follows a branch's changes on real processes: after it has gone back, in a crowd, and among strangers' messages.
package changes

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus", "nats-server")
	m.Run()
}

const stream, subject = "TXBUS-CHANGES", "txbus.changes.A"

// ledger is a branch A that keeps history.
type ledger struct {
	*harness.Environment
	*harness.Observer
	t       *testing.T
	process *harness.Process
}

func up(t *testing.T, flags ...string) *ledger {
	t.Helper()
	p, url := harness.Up(t, append(flags, "--branches", "A", "--history", "1h")...)
	l := &ledger{harness.At(t, &harness.NATS{Addresses: []string{url}}), harness.Observe(t, url, ""), t, p}
	l.AwaitBranches(t, "A")
	return l
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// position returns that of a snapshot.
func (l *ledger) position() (at client.Position) {
	l.t.Helper()
	check(l.t, l.Client.View(l.t.Context(), func(tx *client.Tx) (err error) {
		at, err = tx.Position(l.t.Context(), "A")
		return err
	}))
	return at
}

// take returns so many changes from a position on.
func (l *ledger) take(from uint64, n int) (changes []client.Change, err error) {
	ctx, cancel := context.WithTimeout(l.t.Context(), 4*harness.Patience)
	defer cancel()
	for change, err := range l.Client.Watch(ctx, "A.", from) {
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

// deposit adds each amount to A.x in turn, and returns the position after the last, once that is stored.
func (l *ledger) deposit(amounts ...int64) uint64 {
	l.t.Helper()
	from := l.position().Next
	for _, amount := range amounts {
		l.Commits(fmt.Sprint("DEPOSIT A.x ", amount))
	}
	return l.leadsTo(from, amounts...)
}

// leadsTo checks the deltas that a watcher gets, and returns its next position.
func (l *ledger) leadsTo(from uint64, deltas ...int64) uint64 {
	l.t.Helper()
	changes, err := l.take(from, len(deltas))
	if err != nil || !slices.EqualFunc(changes, deltas, func(c client.Change, delta int64) bool { return c.Delta == delta }) {
		l.t.Fatalf("from %d a watcher gets %v and the error %v, want %v", from, changes, err, deltas)
	}
	return changes[len(changes)-1].Seq + 1
}

func (l *ledger) isGone(from uint64) {
	l.t.Helper()
	if changes, err := l.take(from, 1); !errors.Is(err, client.ErrChangesGone) {
		l.t.Errorf("from %d a watcher gets %v and the error %v", from, changes, err)
	}
}

// states checks the statement of A.x, which it reads an entry at a time.
func (l *ledger) states(want ...int64) {
	l.t.Helper()
	var got []int64
	for next, more := "", true; more; more = next != "" {
		page, after, err := l.Client.History(l.t.Context(), "A.x", next, 1)
		check(l.t, err)
		for _, c := range page {
			got = append(got, c.Delta)
		}
		next = after
	}
	if !slices.Equal(got, want) {
		l.t.Errorf("the statement has %v, want %v", got, want)
	}
}

func TestAPositionOutlivesRestarts(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := up(t, "--data", dir)
	empty := l.position().Next
	first := l.deposit(1)
	l.process.Stop()
	l = up(t, "--data", dir)
	idle := l.position().Next
	l.process.Kill()
	l = up(t, "--data", dir)
	second := l.deposit(2, 3)
	l.process.Kill()
	l = up(t, "--data", dir)
	l.deposit(4)
	for _, from := range []uint64{0, 1, empty} {
		l.leadsTo(from, 1, 2, 3, 4)
	}
	l.leadsTo(first, 2, 3, 4)
	l.leadsTo(idle, 2, 3, 4)
	l.leadsTo(second, 4)
	l.states(4, 3, 2, 1)
	all := l.Changes(t, "A")
	if len(all) != 4 || all[0].Follows != 0 || all[1].Follows != all[0].Seq || all[2].Seq != all[1].Seq+1 || all[2].Follows != 0 || all[3].Follows != all[2].Seq {
		t.Errorf("the stream has %#v", all)
	}
}

func TestAPositionDoesNotOutliveGoingBack(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"with the stream", "without the stream", "with a stream that is ahead"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			dir, old := t.TempDir(), t.TempDir()
			l := up(t, "--data", dir)
			kept := l.deposit(1)
			l.process.Pause() // the copy is as a disk's snapshot, and its owner goes on
			check(t, os.CopyFS(old, os.DirFS(dir)))
			l.process.Resume()
			undone := []uint64{l.deposit(20), l.deposit(30)}
			l.process.Stop()
			stored, err := filepath.Glob(filepath.Join(dir, "jetstream", "*", "streams", stream))
			if err != nil || len(stored) != 1 {
				t.Fatalf("the stream is in %v: %v", stored, err)
			}
			copied := old + strings.TrimPrefix(stored[0], dir)
			if how != "with the stream" {
				check(t, os.RemoveAll(copied))
			}
			if how == "with a stream that is ahead" {
				check(t, os.CopyFS(copied, os.DirFS(stored[0])))
			}

			l = up(t, "--data", old)
			l.isGone(undone[0])
			l.deposit(2, 3, 4)
			l.isGone(undone[0])
			l.isGone(undone[1])
			l.leadsTo(kept, 2, 3, 4)
			if how != "without the stream" {
				l.leadsTo(client.FromOldest, 1, 2, 3, 4)
				l.states(4, 3, 2, 1)
			}
		})
	}
}

func TestAPositionDoesNotOutliveANewLedger(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string]func() []string{
		"durable":   func() []string { return []string{"--data", t.TempDir()} },
		"in memory": func() []string { return []string{"--memory"} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := up(t, flags()...)
			former := []uint64{l.position().Next, l.deposit(10)}
			l.process.Stop()
			l = up(t, flags()...)
			l.deposit(1, 2, 3)
			l.isGone(former[0])
			l.isGone(former[1])
			l.leadsTo(1, 1, 2, 3)
		})
	}
}

// The next owner has no change in memory, so each watcher needs the stream.
func TestWatchersThatResumeTogetherAllGoOn(t *testing.T) {
	t.Parallel()
	const watchers, commits, each = 500, 40, 500
	dir := t.TempDir()
	l := up(t, "--data", dir)
	first := l.position().Next
	for i := range commits {
		var ops []client.Op
		for j := range each {
			ops = append(ops, client.Deposit(fmt.Sprint("A.", i*each+j), 1))
		}
		_, err := l.Client.Run(t.Context(), client.Whole{Ops: ops})
		check(t, err)
	}
	l.deposit(1)
	l.process.Stop()
	l = up(t, "--data", dir)
	var crowd sync.WaitGroup
	for i := range uint64(watchers) {
		crowd.Go(func() {
			from := first + i*7919%(commits*each)
			if got, err := l.take(from, 1); err != nil || got[0].Seq != from {
				t.Errorf("from %d a watcher gets %v and the error %v", from, got, err)
			}
		})
	}
	l.deposit(2)
	l.states(2, 1)
	crowd.Wait()
}

func TestAWatcherThatIsToldBusyGoesOn(t *testing.T) {
	t.Parallel()
	const patience = 200 * time.Millisecond
	conn := harness.Connect(t, harness.StartNATS(t, 1, false, "").URL())
	var began time.Time
	_, err := conn.Subscribe("txbus.watch.A", func(m *nats.Msg) {
		if began.IsZero() {
			began = time.Now()
		}
		answer := `{"changes":[{"seq":"7","key":"A.x","kind":"text","text":"v"}],"next":"8"}`
		if time.Since(began) < 5*patience {
			answer = `{"changes":[],"error":{"code":"busy","message":"others"}}`
		}
		_ = m.Respond([]byte(answer)) // the watcher asks again
	})
	check(t, err)
	c, err := client.New(conn, client.Config{Patience: patience})
	check(t, err)
	defer c.Close()
	l := &ledger{Observer: &harness.Observer{Client: c}, t: t}
	if got, err := l.take(7, 1); err != nil || got[0].Seq != 7 {
		t.Errorf("it gets %v and the error %v", got, err)
	}
}

// One watcher's answer is held up for longer than its patience, as behind those of a crowd, while another's keep coming.
func TestAWatcherWaitsBehindTheOthers(t *testing.T) {
	t.Parallel()
	conn := harness.Connect(t, harness.StartNATS(t, 1, false, "").URL())
	var held []*nats.Msg
	_, err := conn.Subscribe("txbus.watch.A", func(m *nats.Msg) {
		if !strings.Contains(string(m.Data), `"from":"7"`) {
			time.AfterFunc(50*time.Millisecond, func() { _ = m.Respond([]byte(`{"changes":[],"next":"9"}`)) })
			return
		}
		held = append(held, m)
		if len(held) == 2 {
			_ = held[0].Respond([]byte(`{"changes":[{"seq":"7","key":"A.x","kind":"text","text":"v"}],"next":"8"}`))
		}
	})
	check(t, err)
	c, err := client.New(conn, client.Config{Patience: 200 * time.Millisecond})
	check(t, err)
	l := &ledger{Observer: &harness.Observer{Client: c}, t: t}
	var other sync.WaitGroup
	other.Go(func() { _, _ = l.take(9, 1) }) // it ends with the client
	if got, err := l.take(7, 1); err != nil || got[0].Seq != 7 {
		t.Errorf("it gets %v and the error %v", got, err)
	}
	c.Close()
	other.Wait()
}

// intrude stores messages of every kind on the branch's subject, and returns how many.
func (l *ledger) intrude(burst int) (count int) {
	l.t.Helper()
	var model *jetstream.RawStreamMsg
	var before uint64
	l.Stream(stream, func(ctx context.Context, s jetstream.Stream) (err error) {
		before = s.CachedInfo().State.Msgs
		model, err = s.GetLastMsgForSubject(ctx, subject)
		return err
	})
	copied := nats.Header{}
	for name, values := range model.Header {
		if strings.HasPrefix(name, "Txbus-") {
			copied[name] = values
		}
	}
	next := fmt.Sprint(l.position().Next)
	forged := nats.Header{"Txbus-Log": copied["Txbus-Log"], "Txbus-First": {next}, "Txbus-Last": {next}}
	messages := []*nats.Msg{
		{}, {Data: make([]byte, l.Conn.MaxPayload()-256)}, {Header: nats.Header{"Status": {"503"}}},
		{Data: model.Data}, {Header: copied, Data: model.Data},
		{Header: forged, Data: fmt.Appendf(nil, `[{"seq":"%s","key":"A.x","kind":"account","txn":"t","delta":"99","balance":"99"}]`, next)},
		{Subject: "$JS.API.STREAM.NAMES", Reply: subject},
	}
	messages = append(messages, slices.Repeat([]*nats.Msg{{Data: []byte("hello")}}, burst)...)
	for _, m := range append(messages, messages[4]) {
		if m.Subject == "" {
			m.Subject = subject
		}
		check(l.t, l.Conn.PublishMsg(m))
		count++
	}
	harness.Eventually(l.t, "the strays to be stored", func() bool { return l.Info(stream).State.Msgs >= before+uint64(count) })
	return count
}

func TestStrayMessagesArePassedOver(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := up(t, "--data", dir)
	first := l.deposit(1)
	count := l.intrude(1000)
	l.deposit(2)
	count += l.intrude(0)
	l.AwaitStatus(true, "warning: branch A: something else publishes on "+subject, fmt.Sprint("passed over ", count, " of"))
	l.process.Stderr.Await(t, "are not the branch's own")
	l.deposit(3)
	l.intrude(0)
	l.process.Kill()

	l = up(t, "--data", dir)
	l.states(3, 2, 1)
	l.deposit(4)
	l.leadsTo(client.FromOldest, 1, 2, 3, 4)
	l.leadsTo(first, 2, 3, 4)
	l.states(4, 3, 2, 1)
	own := 0
	l.Stream(stream, func(ctx context.Context, s jetstream.Stream) error {
		own = 0
		for at := range s.CachedInfo().State.LastSeq {
			m, err := s.GetMsg(ctx, at+1)
			if err == nil && m.Header.Get("Txbus-After") == fmt.Sprint(at) { // nats.go fails on the one with a Status
				own++
			}
		}
		return ctx.Err()
	})
	if own != 4 {
		t.Errorf("the stream has %d messages of the branch's own", own)
	}
}
