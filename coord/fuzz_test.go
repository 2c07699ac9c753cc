package coord

import (
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/internal/node"
)

// A client can put anything in a well-formed frame. Once it has gone, nothing of it may be left.
func FuzzClientFrames(f *testing.F) {
	ref := bus.Ref{Session: 1, N: 1}
	e := bus.NewEncoder("client", 1<<20, func(_ []string, payload []byte) { f.Add(append([]byte(nil), payload...)) })
	for _, m := range []bus.Message{
		{Kind: bus.KindRequest, Ref: ref, Seq: 1},
		{Kind: bus.KindRequest, Ref: ref, Seq: 2, Ops: []bus.Op{{Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1}}},
		{Kind: bus.KindCancel, Ref: ref},
		{Kind: bus.KindPing, Ref: ref, Seq: 1, Progress: &bus.Progress{High: 2, Open: []bus.Span{{First: 1, Last: 1}}}},
		{Kind: bus.KindInquire, Ref: ref, About: ref, Tokens: []bus.FencingToken{{Branch: "A"}}},
	} {
		e.Add(&m)
	}
	e.Flush()
	f.Fuzz(func(t *testing.T, payload []byte) {
		port := node.NewPort(1<<20, func(*node.Packet) {})
		m, err := newMachine(Config{}, node.Env{Port: port, Rand: rand.New(rand.NewPCG(1, 1)), Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		m.frames.Sessions.Open(1, 0, "_INBOX.x")
		port.Deliver(node.Now{}, m, &node.Packet{Subject: m.subjects.Session(m.name), Reply: "_INBOX.x", Data: payload})
		for now := (node.Now{}); now.Mono < 5*time.Second; now.Mono += node.Tick {
			port.Flush(now, m)
		}
		if m.budget.Used() != (budget.Totals{}) || m.attempts.Len() != 0 || m.frames.Sessions.Len() != 0 {
			t.Fatalf("left over: %+v", m.Inspect(node.Now{}, false))
		}
	})
}
