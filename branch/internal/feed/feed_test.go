package feed

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// fakeOwner is an owner whose log is instant, and whose stream answers one request at a time, when the test says so.
type fakeOwner struct {
	now      time.Duration
	stream   []node.Publication
	requests []func(hidden int, lost bool)
}

func (d *fakeOwner) Now() node.Now                      { return node.Now{Mono: d.now, Wall: 1e18 + int64(d.now)} }
func (d *fakeOwner) Write(*record.Record)               {}
func (d *fakeOwner) Sync(done func())                   { done() }
func (d *fakeOwner) Eventually(done func())             { done() }
func (d *fakeOwner) MessageBytes() int                  { return 1 << 20 }
func (d *fakeOwner) BackPointer(string) uint64          { return 0 }
func (d *fakeOwner) SetBackPointer(string, uint64) bool { return true }

func (d *fakeOwner) Ask(r node.StreamRequest, done func(*node.StreamResult)) {
	d.requests = append(d.requests, func(hidden int, lost bool) {
		result := node.StreamResult{Last: uint64(len(d.stream) - hidden)}
		switch {
		case r.Op == node.StreamNext:
			result.Message = &d.stream[r.Seq-1]
		case r.Op == node.StreamPut && r.Seq != result.Last:
			result.Conflict = true
		case r.Op == node.StreamPut:
			result.Last++
			r.Messages[0].Seq = result.Last
			d.stream = append(d.stream, r.Messages[0])
		}
		if lost {
			result = node.StreamResult{Err: errors.New("timeout")}
		}
		done(&result)
	})
}

// A stale answer sends the owner back over messages that it knows. Readers must find the later ones meanwhile.
func TestReadingOldMessagesAgainHidesNoLaterOne(t *testing.T) {
	for delay := range 10 { // the reader comes after so many more answers
		d := &fakeOwner{}
		f := d.newFeed(nil)
		step := func(hidden int, lost bool) {
			d.now += time.Second
			f.Flush()
			if len(d.requests) > 0 {
				answer := d.requests[0]
				d.requests = d.requests[1:]
				answer(hidden, lost)
			}
		}
		f.Open(1, rand.New(rand.NewPCG(1, 2)))
		step(0, false)
		for n := range uint64(4) {
			f.Observe(executor.Outcome{Row: bus.Row{Name: "x", Kind: bus.Account}})
			f.Commit(bus.TxnID{Coord: "c", N: n + 1}, &record.Metadata{})
			step(0, n == 3) // the last is stored, but its answer is lost
		}
		step(4, false) // a check at a replica that has nothing
		step(0, false) // a put that is refused
		step(2, false) // a check at one that has the first two
		for range delay {
			step(0, false)
		}
		var found *message
		f.reader.fetch(3, true, func(m *message, _ error) { found = m })
		for range 20 {
			step(0, false)
		}
		if found == nil || found.First != f.Bridge(1)+2 || len(d.stream) != 4 || f.Count != 0 {
			t.Errorf("after %d answers a reader finds %v; the stream has %d messages, and %d changes wait", delay, found, len(d.stream), f.Count)
		}
	}
}

// Each watcher is answered in the end, and only as fast as the connection takes the answers.
func TestWatchersLeaveTheConnectionToCommits(t *testing.T) {
	const watchers, size = 100, 100 << 10
	d, sent, answers := &fakeOwner{}, 0, 0
	port := node.NewPort(1<<20, func(p *node.Packet) { sent, answers = sent+len(p.Data), answers+1 })
	f := New(&relay.Branch{Owner: d, Name: "A", Port: port, Logger: slog.New(slog.DiscardHandler)}, Config{Age: time.Hour, TailBytes: 1 << 20}, d)
	f.Open(0, rand.New(rand.NewPCG(1, 2)))
	f.Observe(executor.Outcome{Row: bus.Row{Name: "x", Kind: bus.Text, Text: strings.Repeat("v", size)}})
	f.Commit(bus.TxnID{Coord: "c", N: 1}, &record.Metadata{})
	round := func() int {
		sent, d.now = 0, d.now+roundTime
		f.Flush()
		return sent
	}
	round()
	for range watchers {
		f.Watch("_INBOX.w", []byte(`{"from":"1"}`), "")
	}
	port.Unsent = roundBytes.Usual
	if got := round(); got != 0 {
		t.Errorf("a connection that is behind is given %d bytes", got)
	}
	for port.Unsent = 0; answers < watchers; {
		if got := round(); got < size || got > roundBytes.Usual+size {
			t.Fatalf("after %d answers a round has %d bytes", answers, got)
		}
	}
}
