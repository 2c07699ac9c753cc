package feed

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
)

func (d *fakeOwner) newFeed(port *node.Port) *Feed {
	return New(&relay.Branch{Owner: d, Name: "A", Durable: true, Port: port, Logger: slog.New(slog.DiscardHandler)}, Config{Age: time.Hour}, d)
}

// settle lets the stream answer until the feed has no more to ask.
func (d *fakeOwner) settle(f *Feed) {
	for range 4 {
		d.now += pace
		for f.Flush(); len(d.requests) > 0; d.requests = d.requests[1:] {
			d.requests[0](0, false)
		}
	}
}

func replay(t *testing.T, f *Feed, rec *record.Record) {
	t.Helper()
	var r pack.Reader
	r.Reset([]byte(rec.Data))
	f.Apply(&r)
	if err := r.End(); err != nil {
		t.Fatal(err)
	}
}

// checkpointed returns the feed that a checkpoint of another is replayed into.
func (d *fakeOwner) checkpointed(t *testing.T, from *Feed) *Feed {
	t.Helper()
	f, next := d.newFeed(from.branch.Port), from.Checkpoint()
	for rec := next(); rec != nil; rec = next() {
		replay(t, f, rec)
	}
	return f
}

// unsent returns the messages that a feed would store, and takes them for stored.
func unsent(f *Feed) (messages []string) {
	for f.queue.logged = f.numbering.newest(); len(f.queue.pending) > 0; {
		span, data := f.queue.encode()
		messages = append(messages, string(data))
		f.sender.advance(span, f.subject.at+1)
	}
	return messages
}

func TestACheckpointKeepsTheChangesOfExpiries(t *testing.T) {
	d := &fakeOwner{}
	f := d.newFeed(nil)
	for owner := range uint64(2) { // the numbers have a gap between the two
		d.now += time.Second
		f.Open(1, rand.New(rand.NewPCG(owner, 2)))
		for range 2 {
			d.now += time.Second
			f.Tick()
			f.Observe(executor.Outcome{Row: bus.Row{Name: "x", Kind: bus.Account, Amount: 70, Attributes: bus.Attributes{Floor: -5, Held: 30}}})
			f.Observe(executor.Outcome{Row: bus.Row{Name: "hold", Kind: bus.Held}, Gone: true})
			f.Observe(executor.Outcome{Row: bus.Row{Name: "text", Kind: bus.Text}, Gone: true})
			f.Commit(bus.TxnID{Coord: "expiry"}, nil)
		}
	}
	got, want := unsent(d.checkpointed(t, f)), unsent(f)
	if diff := cmp.Diff(want, got); diff != "" || len(want) != 2 {
		t.Errorf("of %d messages (-want +got):\n%s", len(want), diff)
	}
}

func TestALoadsAccountsNameNoOthersInACheckpoint(t *testing.T) {
	d := &fakeOwner{}
	f := d.newFeed(nil)
	f.Open(1, rand.New(rand.NewPCG(1, 2)))
	for _, name := range []string{"x", "y"} {
		f.Observe(executor.Outcome{Row: bus.Row{Name: name, Kind: bus.Account, Amount: 70}})
	}
	f.Commit(bus.TxnID{Coord: "c", N: 1}, &record.Metadata{Memo: "imported", Apart: true})
	if got := unsent(d.checkpointed(t, f)); len(got) != 1 || strings.Count(got[0], `"others":[],"memo":"imported"`) != 2 {
		t.Errorf("%q", got)
	}
}

// An owner of log format 2 has made three changes, and stored two, without signatures. It may not have logged the second message.
func TestChangesWithoutASignatureAreStoredOnceAndRead(t *testing.T) {
	for _, logged := range []uint64{1, 2} {
		t.Run(fmt.Sprint(logged, " logged"), func(t *testing.T) {
			var answer changes.Answer
			d := &fakeOwner{}
			f := d.newFeed(node.NewPort(1<<20, func(p *node.Packet) {
				if err := json.Unmarshal(p.Data, &answer); err != nil {
					t.Error(err)
				}
			}))
			replay(t, f, relay.Record(record.Feed, partState, format2Fields-1, func(w *pack.Writer) {
				w.Bool(true)
				w.Int(int64(time.Hour))
				w.Int(1)
				for _, n := range [...]uint64{1, 1, 1, 0, 0, 0} { // log, start, next, stored, at, readTo
					w.Uint(n)
				}
			}))
			for n := uint64(1); n <= 3; n++ {
				f.Observe(executor.Outcome{Row: bus.Row{Name: "x", Kind: bus.Account}})
				f.Commit(bus.TxnID{Coord: "c", N: n}, &record.Metadata{})
				if n == 3 {
					break
				}
				f.queue.logged = n
				span, data := f.queue.encode()
				d.stream = append(d.stream, node.Publication{Seq: n, Header: span.Header(), Data: data})
				if n <= logged {
					replay(t, f, messageRecord(span, n))
				}
			}
			f.Open(1, rand.New(rand.NewPCG(1, 2)))
			d.settle(f)
			if len(d.stream) != 3 || f.Count != 0 || f.sender.strays.count != 0 || numberAfter(d.stream[2].Data, seqField) != 3 {
				t.Fatalf("%d changes wait, %d messages are strays, and the stream has %v", f.Count, f.sender.strays.count, d.stream)
			}

			f = d.checkpointed(t, f)
			f.Open(1, rand.New(rand.NewPCG(3, 4)))
			var got []uint64
			for from := 1; from <= 3; from++ {
				answer = changes.Answer{}
				f.Watch("_INBOX.w", fmt.Appendf(nil, `{"from":"%d"}`, from), "")
				d.settle(f)
				for _, c := range answer.Changes {
					got = append(got, c.Seq)
				}
			}
			if !slices.Equal(got, []uint64{1, 2, 3}) {
				t.Errorf("a watcher of the next owner gets %v", got)
			}
		})
	}
}
