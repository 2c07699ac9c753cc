package branch

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

func TestATransactionThatFailsTheSelfCheckIsRefusedAndReported(t *testing.T) {
	var sent []string
	var log bytes.Buffer
	m := newOwner(t, &sent)
	m.env.Logger = slog.New(slog.NewTextHandler(&log, nil))
	say := func(line string) {
		m.ReceiveText(node.Now{}, &node.Envelope{Subject: m.ops, Reply: "_INBOX.x"}, []byte(line))
		m.port.Flush(node.Now{}, m)
	}
	say("t DEPOSIT secret 5")
	// The fault: the operation is applied once more.
	m.p.exec.Perform(&m.p.plain.byName["t"].writeSet, &bus.Op{Verb: bus.Deposit, Name: "secret", Amount: 5}, 0, &executor.Reads{})
	say("t COMMIT")
	say("u BALANCE secret")

	want := []string{"OK", "ABORTED unavailable: branch A: it has failed its self-check", "ABORTED not found: A.secret"}
	if !slices.Equal(sent, want) {
		t.Errorf("it answers %q", sent)
	}
	if !strings.Contains(log.String(), `it would change \"secret\" by 10 and its holds by 0, where its operations ask for 5 and 0`) {
		t.Errorf("it logs %s", &log)
	}
	problems := m.Inspect(node.Now{}, false).Problems
	if len(problems) != 1 || !strings.Contains(problems[0], node.SelfCheck) || strings.Contains(problems[0], "secret") {
		t.Errorf("it reports %q", problems)
	}
}

func TestAnOperationThatIsPutOffForEverStopsTheBranch(t *testing.T) {
	m := newOwner(t, new([]string))
	p := m.p
	// The fault: its snapshot reads by a slice that nobody renews.
	stale := executor.New("A", p.locks, executor.KeyLimits{}, nil)
	stale.Allow(0)
	stuck := p.newTxn(bus.TxnID{Coord: "c", N: 1}, p.peers.get("c"), 1)
	stuck.cut, stuck.ops = p.cuts.Make(node.Now{}, "c", 1, stale.View(0), time.Second), []bus.Op{{Verb: bus.Sum}}
	p.run(stuck)

	state := m.port.Flush(node.Now{}, m)
	if !state.Done || state.Err == nil || !strings.Contains(state.Err.Error(), "tx1@c makes no progress in its SUM") {
		t.Errorf("its state is %+v", state)
	}
}
