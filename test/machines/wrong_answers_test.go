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

func deposit(branch string) bus.Op {
	return bus.Op{Verb: bus.Deposit, Branch: branch, Name: "x", Amount: 1}
}

// runWithWrongAnswers runs one request on branches A and B, and has edit change each RESULT of A on its way to the coordinator.
func runWithWrongAnswers(t *testing.T, edit func(*bus.Message), end bus.End, ops ...bus.Op) *sim.Txn {
	t.Helper()
	w := newWorld(t)
	a := w.StartBranch(&sim.Host{Name: "A"}, branch.Config{Name: "A", Sole: true})
	w.StartBranch(&sim.Host{Name: "B"}, branch.Config{Name: "B", Sole: true})
	coordinator := w.StartCoordinator(&sim.Host{Name: "c"}, coord.Config{})
	w.RunFor(3 * time.Second)
	w.Net.Intercept = func(from, to *sim.Process, p *node.Packet, _ func()) bool {
		if from != a || to != coordinator {
			return false
		}
		e := bus.NewEncoder("A", w.MaxPayload, func(_ []string, payload []byte) {
			forged := &node.Packet{Subject: p.Subject, Data: bytes.Clone(payload)}
			w.After(0, func() { coordinator.Forge(forged) })
		})
		for _, m := range messagesOf(p) {
			if m.Kind == bus.KindResult {
				edit(&m)
			}
			e.Add(&m)
		}
		e.Flush()
		return true
	}
	txn := w.StartClient(&sim.Host{Name: "client"}, false).Begin(0)
	txn.Submit(end, ops...)
	w.RunFor(time.Second)
	if w.Err() != nil {
		t.Fatal(w.Err())
	}
	return txn
}

func wantUnavailable(t *testing.T, txn *sim.Txn) {
	t.Helper()
	if txn.State != bus.Aborted || txn.Failure.Cause != bus.Unavailable || txn.Failure.Branch != "A" {
		t.Errorf("%s; want an abort that calls branch A unavailable", txn)
	}
}

func TestOnlyAnAttemptThatHasPreparedCommits(t *testing.T) {
	event, read := bus.Op{Verb: bus.Publish, Name: "paid", Text: "\n"}, bus.Op{Verb: bus.Lookup, Branch: "A", Name: "x"}
	for name, c := range map[string]struct {
		end bus.End
		ops []bus.Op
	}{
		"a step":            {bus.EndOpen, []bus.Op{deposit("A"), deposit("B")}},
		"a gathering round": {bus.EndCommit, []bus.Op{deposit("A"), deposit("B"), event}},
		"a dry run":         {bus.EndDryRun, []bus.Op{deposit("A")}},
		"a read":            {bus.EndCommit, []bus.Op{read}},
	} {
		t.Run(name, func(t *testing.T) {
			wantUnavailable(t, runWithWrongAnswers(t, func(m *bus.Message) { m.State = bus.Committed }, c.end, c.ops...))
		})
	}
}

func TestARefusalIsNeverPassedOver(t *testing.T) {
	t.Run("after a success that counts too few operations", func(t *testing.T) {
		countNone := func(m *bus.Message) {
			if m.State == bus.Running {
				m.Done = 0
			}
		}
		overdraft, event := bus.Op{Verb: bus.Withdraw, Branch: "B", Name: "x", Amount: 2}, bus.Op{Verb: bus.Publish, Name: "paid", Text: "\n"}
		wantUnavailable(t, runWithWrongAnswers(t, countNone, bus.EndCommit, deposit("A"), deposit("B"), overdraft, event))
	})
	t.Run("beside a repeat of an operation that is no key", func(t *testing.T) {
		repeat := func(m *bus.Message) {
			m.State, m.Done, m.Failure = bus.Aborted, 0, &bus.Failure{Cause: bus.Repeat, Branch: "A"}
		}
		missing := bus.Op{Verb: bus.Withdraw, Branch: "B", Name: "missing", Amount: 1}
		txn := runWithWrongAnswers(t, repeat, bus.EndCommit, missing, deposit("A"))
		if txn.State != bus.Aborted || txn.Failure.Cause == bus.Repeat {
			t.Errorf("%s; want an abort that claims no earlier commit", txn)
		}
	})
}
