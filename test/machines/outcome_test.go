package machines

import (
	"bytes"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

// A client's callers know three outcomes, and only a request to commit can have any but an abort.
func TestAClientPassesOnNoOutcomeThatCannotBe(t *testing.T) {
	for _, c := range []struct {
		name       string
		end        bus.End
		told, want bus.TxnState
	}{
		{"a dry run commits", bus.EndAbort, bus.Committed, bus.Aborted},
		{"an open transaction commits", bus.EndOpen, bus.Committed, bus.Aborted},
		{"a commit is still running", bus.EndCommit, bus.Running, bus.Unknown},
		{"a commit is lost", bus.EndCommit, bus.Lost, bus.Unknown},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t)
			w.StartBranch(&sim.Host{Name: "A"}, branch.Config{Name: "A", Sole: true})
			coordinator := w.StartCoordinator(&sim.Host{Name: "c"}, coord.Config{})
			w.RunFor(3 * time.Second)
			client := w.StartClient(&sim.Host{Name: "client"}, false)
			w.Net.Intercept = func(_, to *sim.Process, p *node.Packet, _ func()) bool {
				m := messagesOf(p)[0]
				if to != client.Process || m.Ref.N == 0 {
					return false
				}
				e := bus.NewEncoder(coordinator.Report(false).Name, w.MaxPayload, func(_ []string, payload []byte) {
					forged := &node.Packet{Subject: p.Subject, Data: bytes.Clone(payload)}
					w.After(0, func() { client.Forge(forged) })
				})
				e.Add(&bus.Message{Kind: bus.KindOutcome, Ref: m.Ref, Seq: m.Seq, Done: m.Done, State: c.told})
				e.Flush()
				return true
			}
			txn := client.Begin(0)
			txn.Submit(c.end, bus.Op{Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1})
			w.RunFor(time.Second)
			if w.Err() != nil || txn.State != c.want || txn.Failure == nil {
				t.Errorf("%v, %s; want %v with a cause", w.Err(), txn, c.want)
			}
		})
	}
}
