package participant

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// fixture is branch A in memory, and what it has logged and sent to _INBOX.x.
type fixture struct {
	*Participant
	sent   []string
	logged bytes.Buffer
}

// newCopy returns one that is empty, to replay a log into.
func newCopy() *fixture {
	f := &fixture{}
	port := node.NewPort(1<<20, func(p *node.Packet) {
		if p.Subject == "_INBOX.x" {
			f.sent = append(f.sent, string(p.Data))
		}
	})
	env := node.Env{Port: port, Rand: rand.New(rand.NewPCG(1, 1)), Logger: slog.New(slog.NewTextHandler(&f.logged, nil))}
	proc := process.New(env, bus.Subjects{}, bus.Node{FencingToken: bus.FencingToken{Branch: "A"}}, node.PatienceTime)
	proc.Strict = true
	cfg := &Config{Keys: executor.KeyLimits{Lifetime: time.Hour, MaxBytes: 1 << 30}, CheckpointAfter: 8 << 20, MaxSnapshotAge: time.Hour, MaxSnapshotMemory: 1 << 30}
	f.Participant = New(proc, cfg, logmonitor.New(proc))
	return f
}

func newOwner() *fixture {
	f := newCopy()
	f.own()
	return f
}

func (f *fixture) own() {
	f.log.Writer = wal.Memory(node.Now{}, node.FirstMemoryEpoch)
	f.Open()
}

func (f *fixture) say(line string) {
	f.ReceiveText("_INBOX.x", []byte(line))
	f.Flush()
}

func TestATransactionThatFailsTheSelfCheckIsRefusedAndReported(t *testing.T) {
	f := newOwner()
	f.say("t DEPOSIT secret 5")
	// The fault: the operation is applied once more.
	f.exec.Perform(&f.plain.Names.Find(bus.TxnID{Coord: "t"}).WriteSet, &bus.Op{Verb: bus.Deposit, Name: "secret", Amount: 5}, 0, &executor.Reads{})
	f.say("t COMMIT")
	f.say("u BALANCE secret")

	want := []string{"OK", "ABORTED unavailable: branch A: it has failed its self-check", "ABORTED not found: A.secret"}
	if !slices.Equal(f.sent, want) {
		t.Errorf("it answers %q", f.sent)
	}
	if !strings.Contains(f.logged.String(), `it would change \"secret\" by 10 and its holds by 0, where its operations ask for 5 and 0`) {
		t.Errorf("it logs %s", &f.logged)
	}
	var report nodereport.Report
	f.Describe(&report, false)
	if problems := report.Problems; len(problems) != 1 || !strings.Contains(problems[0], node.SelfCheck) || strings.Contains(problems[0], "secret") {
		t.Errorf("it reports %q", problems)
	}
}

func TestAnOperationThatYieldsForEverStopsTheBranch(t *testing.T) {
	f := newOwner()
	// The fault: its snapshot reads by a time slice that nobody renews.
	stale := executor.New("A", f.locks, executor.KeyLimits{}, nil)
	stale.SetBudget(0)
	f.snapshots.Make(node.Now{}, "c", 1, stale.View(0), time.Second).Confirmed = true
	c := f.txns.Coordinators.Ensure("c")
	f.txns.Coordinators.Connect(c)
	f.Receive(&node.Envelope{From: "c"}, &bus.Message{
		Kind: bus.KindExecute, Txn: bus.TxnID{Coord: "c", N: 1}, Seq: 1, Snapshot: 1, Ops: bus.Ops{{Verb: bus.Sum}},
		Tokens: []bus.FencingToken{{Branch: "A", Epoch: f.log.Epoch(), Link: c.Link}},
	})

	f.Flush()
	if err := f.proc.Err; err == nil || !strings.Contains(err.Error(), "tx1@c makes no progress in its SUM") {
		t.Errorf("its error is %v", err)
	}
}

func TestABrokenInvariantStopsTheProcess(t *testing.T) {
	for rule, fault := range map[string]func(*fixture, *txn.Txn){
		"exactly the undecided votes are listed": func(f *fixture, open *txn.Txn) { f.txns.AddUndecided(open) },
		"at branch A":                            func(_ *fixture, open *txn.Txn) { open.End(txn.Aborted, 0) }, // and its locks stay
		"only an undecided vote commits":         func(f *fixture, open *txn.Txn) { f.voter.Commit(open) },
		"a branch does not take back its YES": func(f *fixture, open *txn.Txn) {
			f.say("t PREPARE")
			f.voter.Refuse(open, nil)
		},
	} {
		t.Run(rule, func(t *testing.T) {
			f := newOwner()
			f.say("t DEPOSIT x 5")
			f.CheckInvariants()
			defer func() {
				if text := fmt.Sprint(recover()); !strings.Contains(text, "a broken invariant: "+rule) {
					t.Errorf("it ends with %s", text)
				}
			}()
			fault(f, f.plain.Names.Find(bus.TxnID{Coord: "t"}))
			f.CheckInvariants()
		})
	}
}
