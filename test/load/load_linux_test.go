//go:build !race

package load

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// The server is not strict: checks of its invariants after every step would slow the flood, as the race detector would.
func TestMain(m *testing.M) {
	harness.Prepare("txbus" + harness.NoRace)
	m.Run()
}

const (
	loadCapKiB   = "2097152"
	loadAccounts = 200_000 // of which a tenth are under each A.u/N/
	loadValues   = 200
)

// loaded is a server under a cap on its memory, with enough in it for large results.
type loaded struct {
	*harness.Observer
	t      *testing.T
	server *harness.Process
}

func startLoaded(t *testing.T) *loaded {
	address := harness.Address(harness.Port(t))
	server := harness.Start(t, "/bin/sh", "-c", `ulimit -d `+loadCapKiB+` && exec "$@"`, "sh", harness.Binary(t, "txbus"+harness.NoRace),
		"up", "--listen", address, "--branches", "A,B", "--history", "1h")
	server.Stderr.Await(t, "txbus is up")
	l := &loaded{Observer: harness.Observe(t, address, ""), t: t, server: server}
	l.fill(loadAccounts, 10_000, func(i int) client.Op { return client.Create(fmt.Sprintf("A.u/%d/%d", i%10, i), 1) })
	l.fill(loadValues, 50, func(i int) client.Op { return client.Set(fmt.Sprint("A.v/", i), largest) })
	wholes := make([]client.Whole, 1000)
	for i := range wholes {
		wholes[i].Ops = []client.Op{client.Deposit("A.busy", 1), client.Memo(strings.Repeat("m", 900))}
	}
	wholes[0].Ops = append(wholes[0].Ops, client.Deposit("A.from", 1e9), client.Deposit("B.to", 1))
	for _, outcome := range l.Client.RunEach(t.Context(), wholes) {
		if outcome.Err != nil {
			t.Fatal(outcome.Err)
		}
	}
	return l
}

var largest = bytes.Repeat([]byte("v"), 64<<10)

func (l *loaded) fill(count, atOnce int, op func(i int) client.Op) {
	for from := 0; from < count; from += atOnce {
		harness.Eventually(l.t, "room for more keys", func() bool {
			_, err := l.Client.Run(l.t.Context(), client.Whole{Ops: repeated(atOnce, func(i int) client.Op { return op(from + i) })})
			if err != nil && !errors.Is(err, client.ErrBusy) {
				l.t.Fatal(err)
			}
			return err == nil
		})
	}
}

func repeated[T any](n int, one func(i int) T) []T {
	all := make([]T, n)
	for i := range all {
		all[i] = one(i)
	}
	return all
}

func joined(n int, one, separator string) string {
	return strings.TrimSuffix(strings.Repeat(one+separator, n), separator)
}

// tally counts how requests have ended.
type tally struct {
	mu         sync.Mutex
	done, busy int
	wrong      []string
}

func (y *tally) note(done, busy bool, what any) {
	y.mu.Lock()
	defer y.mu.Unlock()
	switch {
	case done:
		y.done++
	case busy:
		y.busy++
	default:
		y.wrong = append(y.wrong, fmt.Sprintf("%.200s", fmt.Sprint(what)))
	}
}

func (y *tally) noteAnswer(answer []byte) {
	var reply struct {
		Outcome string
		Error   struct{ Code string }
		Replies []json.RawMessage
	}
	text := string(answer)
	switch {
	case len(answer) == 0: // "no responders": the embedded NATS has refused it, for a node that is far behind
		y.note(false, true, nil)
	case json.Unmarshal(answer, &reply) != nil:
		y.note(strings.HasSuffix(text, "COMMIT OK"), strings.Contains(text, "ABORTED busy"), text)
	case reply.Outcome == "each":
		for _, one := range reply.Replies {
			y.noteAnswer(one)
		}
	default:
		y.note(reply.Outcome == "committed", reply.Outcome == "aborted" && reply.Error.Code == "busy", text)
	}
}

// requests sends so many copies of a request without waiting, and then awaits every answer.
func (l *loaded) requests(n int, request string) func(context.Context, *tally) {
	return func(ctx context.Context, y *tally) {
		inbox := l.Conn.NewInbox()
		answers := make(chan *nats.Msg, n)
		sub, err := l.Conn.ChanSubscribe(inbox, answers)
		for i := 0; i < n && err == nil; i++ {
			err = l.Conn.PublishRequest("coord.any.run", inbox, []byte(request))
		}
		for i := 0; i < n && err == nil; i++ {
			select {
			case answer := <-answers:
				y.noteAnswer(answer.Data)
			case <-ctx.Done():
				err = fmt.Errorf("%d have no answer", n-i)
			}
		}
		err = errors.Join(err, sub.Unsubscribe())
		if err != nil {
			y.note(false, false, err)
		}
	}
}

// calls makes so many calls of the Go client at once.
func calls(n int, call func(ctx context.Context, i int) error) func(context.Context, *tally) {
	return func(ctx context.Context, y *tally) {
		var running sync.WaitGroup
		for i := range n {
			running.Go(func() {
				err := call(ctx, i)
				y.note(err == nil, errors.Is(err, client.ErrBusy), err)
			})
		}
		running.Wait()
	}
}

func (l *loaded) wholes(n int, whole func(i int) client.Whole) func(context.Context, *tally) {
	return calls(n, func(ctx context.Context, i int) error {
		_, err := l.Client.Run(ctx, whole(i))
		return err
	})
}

// beside runs a flood while another client makes transfers.
func (l *loaded) beside(t *testing.T, flood func(context.Context, *tally)) {
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	other := harness.Observe(t, l.Conn.ConnectedUrl(), "")
	var y tally
	var over atomic.Bool
	go func() {
		flood(ctx, &y)
		over.Store(true)
	}()
	transfers := 0
	for ; !over.Load(); transfers++ {
		_, err := other.Client.Run(ctx, client.Whole{Ops: []client.Op{client.Withdraw("A.from", 1), client.Credit("B.to", 1), client.Balance("A.from")}})
		if l.server.Exited() {
			t.Fatalf("the server has died: %.300s", l.server.Stderr.String())
		} else if err != nil {
			t.Fatalf("a transfer beside it: %v", err)
		}
		time.Sleep(5 * time.Millisecond) // it is only to look on
	}
	t.Logf("%d done, %d busy, beside %d transfers; the server's peak so far is %d MiB", y.done, y.busy, transfers, l.peakMiB())
	if y.done == 0 || len(y.wrong) > 0 {
		t.Errorf("%d are done, and %d are neither that nor busy: %q", y.done, len(y.wrong), y.wrong[:min(len(y.wrong), 3)])
	}
}

func (l *loaded) peakMiB() int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", l.server.Cmd.Process.Pid))
	kib := 0
	if match := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status); match != nil {
		kib, _ = strconv.Atoi(string(match[1]))
	}
	return kib >> 10
}

// Each flood would take gigabytes if all of it were held at once.
func TestLoadGetsBusyUnderAMemoryCap(t *testing.T) {
	l := startLoaded(t)
	// A tenth of the accounts fits in a reply, and two do not. NATS drops what a connection is 48 MiB behind with, so only a few
	// replies may be large.
	const tenth = `{"op":"scan","prefix":"A.u/1/"}`
	const scan, hugeScan = `"ops":[` + tenth + `,` + tenth + `]}`, `"ops":[{"op":"scan","prefix":"A.u/"}]}`
	gets := repeated(loadValues, func(i int) client.Op { return client.Get(fmt.Sprint("A.v/", i)) })
	keyed := `{"once":"A.k","ops":[{"op":"get","key":"A.v/0"}]}`
	for _, kind := range []struct {
		name  string
		flood func(context.Context, *tally)
	}{
		{"a batch of scans", l.requests(1, `{"each":[`+joined(1000, `{"read_only":true,`+scan, ",")+`]}`)},
		{"scans that fill a reply", l.requests(40, `{"ops":[`+tenth+`]}`)},
		{"locking scans", l.requests(1000, `{`+scan)},
		{"scans far past max_payload", l.requests(200, `{"read_only":true,`+hugeScan)},
		{"scans in text", l.requests(200, "BEGIN\nSCAN A.u/\nCOMMIT")},
		{"scans in new snapshots", l.requests(1000, `{"snapshot":"new",`+scan)},
		{"scans that write", l.requests(1000, `{"ops":[{"op":"deposit","key":"B.n","amount":1},`+tenth+`,`+tenth+`]}`)},
		{"large values", l.requests(300, `{"ops":[`+joined(200, `{"op":"get","key":"A.v/0"}`, ",")+`]}`)},
		{"histories", l.requests(3, `{"each":[`+joined(1000, `{"ops":[{"op":"history","key":"A.busy","limit":1000}]}`, ",")+`]}`)},
		{"repeats with stored results", l.requests(20, `{"each":[`+joined(1000, keyed, ",")+`]}`)},
		{"large requests in JSON", l.requests(2000, `{"ops":[`+joined(20_000, `{"op":"deposit","key":"B.x","amount":1}`, ",")+`]}`)},
		{"large requests in text", l.requests(2000, "BEGIN\n"+joined(15, "SET B.t "+string(largest), "\n")+"\nCOMMIT")},
		{"scans in Go", l.wholes(200, func(i int) client.Whole {
			return client.Whole{ReadOnly: i%2 == 0, Ops: []client.Op{client.Scan("A.u/", "", 0)}}
		})},
		{"large values in Go", l.wholes(300, func(int) client.Whole { return client.Whole{Ops: gets} })},
		{"large requests in Go", l.wholes(50, func(i int) client.Whole {
			return client.Whole{Ops: repeated(120, func(int) client.Op { return client.Set(fmt.Sprint("B.w", i%4), largest) })}
		})},
	} {
		t.Run(kind.name, func(t *testing.T) { l.beside(t, kind.flood) })
		if l.server.Exited() {
			return
		}
	}
}
