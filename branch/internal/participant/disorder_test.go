package participant

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// disorder sends an owner well-formed messages that have valid fencing tokens, in orders and combinations that no coordinator uses.
type disorder struct {
	*fixture
	random      *rand.Rand
	high, beats uint64 // the transactions up to high are finished
	snapshot    uint64
}

func oneOf[T any](d *disorder, choices ...T) T { return choices[d.random.IntN(len(choices))] }

func (d *disorder) sometimes(oneIn int) bool { return d.random.IntN(oneIn) == 0 }

func (d *disorder) op() bus.Op {
	account, value, hold := oneOf(d, "a", "b"), oneOf(d, "v", "w"), oneOf(d, "h", "i")
	key := oneOf(d, account, value, hold)
	return oneOf(d,
		bus.Op{Verb: bus.Deposit, Name: account, Amount: 5}, bus.Op{Verb: bus.Deposit, Name: account, Amount: 9},
		bus.Op{Verb: bus.Withdraw, Name: account, Amount: 3}, bus.Op{Verb: bus.Close, Name: account},
		bus.Op{Verb: bus.Hold, Name: account, Amount: 2, Text: hold}, bus.Op{Verb: oneOf(d, bus.Capture, bus.Release), Name: hold},
		bus.Op{Verb: bus.Set, Name: value, Text: strings.Repeat("x", 200)}, bus.Op{Verb: bus.Delete, Name: value},
		bus.Op{Verb: bus.Expire, Name: oneOf(d, value, hold), TTL: time.Second},
		bus.Op{Verb: bus.Lookup, Name: key, ForUpdate: d.sometimes(3)}, bus.Op{Verb: bus.Lookup, Name: key}, bus.Op{Verb: bus.Lookup, Name: value},
		bus.Op{Verb: bus.Scan, Limit: oneOf[int64](d, 0, 1)}, bus.Op{Verb: bus.Sum},
		bus.Op{Verb: bus.History, Name: account}, bus.Op{Verb: oneOf(d, bus.Position, bus.ScanEvents, bus.ScanOnce)},
		bus.Op{Verb: bus.Publish, Name: "paid", Text: "\n"}, bus.Op{Verb: bus.Memo, Text: "m"},
		bus.Op{Verb: oneOf(d, bus.Once, bus.OnceAt), Name: oneOf(d, "k", "l"), Text: strings.Repeat("0", 32)},
	)
}

func (d *disorder) message() (from string, m *bus.Message) {
	token := bus.FencingToken{Branch: "A", Epoch: d.log.Epoch(), Link: d.txns.Coordinators.Ensure("c").Link}
	m = &bus.Message{
		Txn: bus.TxnID{Coord: "c", N: d.high + oneOf[uint64](d, 1, 2, 3, 4)}, Age: oneOf[int64](d, 10, 20),
		Tokens: []bus.FencingToken{token, {Branch: "B", Epoch: 1, Log: 1}}[:oneOf(d, 1, 2)],
	}
	switch d.random.IntN(12) {
	case 0:
		d.beats++
		d.high += oneOf[uint64](d, 0, 0, 1, 2)
		m.Kind, m.Seq, m.Progress, m.Nodes = bus.KindBeat, d.beats, &bus.Progress{High: d.high}, []bus.Node{{}}
	case 1:
		d.snapshot += oneOf[uint64](d, 0, 0, 1)
		m.Kind, m.Snapshot = oneOf(d, bus.KindBarrier, bus.KindResume, bus.KindResume), d.snapshot
		m.SetMaxPause(time.Second)
	case 2:
		m.Kind, m.Snapshot = bus.KindCommit, oneOf(d, 0, 0, d.snapshot)
	case 3, 4:
		m.Kind = oneOf(d, bus.KindAbort, bus.KindProbe, bus.KindResolve, bus.KindDoubt, bus.KindForget, bus.KindResult, bus.KindDone, bus.KindInquire)
		m.State = oneOf(d, bus.Running, bus.Prepared, bus.Committed, bus.Aborted, bus.Lost, bus.TooOld)
		m.Failure, m.About = oneOf(d, nil, node.Unavailable("B", "it is down")), bus.Ref{Session: 1, N: 1}
		if d.sometimes(30) {
			m.Kind = bus.KindBye
		}
		return oneOf(d, "c", "B"), m
	default:
		d.execute(m)
	}
	return "c", m
}

func (d *disorder) execute(m *bus.Message) {
	m.Kind, m.Whole, m.Snapshot = bus.KindExecute, d.sometimes(4), oneOf(d, 0, 0, 0, 0, d.snapshot)
	m.End, m.Ref = oneOf(d, bus.EndOpen, bus.EndOpen, bus.EndOpen, bus.EndPrepare, bus.EndPrepare, bus.EndConfirm, bus.EndDryRun), bus.Ref{Session: oneOf[uint64](d, 1, 2, 2), N: 1}
	for range d.random.IntN(4) {
		m.Ops = append(m.Ops, d.op())
	}
	m.SetOpCount(uint64(len(m.Ops)))
	if t := d.txns.Find(m.Txn); t != nil {
		m.SetOpCount(t.Request.Received + uint64(len(m.Ops)))
	}
	if d.sometimes(8) || len(m.Ops) == 0 {
		m.SetKeepsValues()
	}
}

func (d *disorder) step() {
	switch d.random.IntN(10) {
	case 0:
		d.ReceiveText("", []byte(oneOf(d, "p ", "q ")+oneOf(d, "DEPOSIT a 4", "SET v x", "GET w", "SUM", "PREPARE", "COMMIT", "ABORT", "?")))
	case 1:
		d.pass(oneOf(d, time.Millisecond, time.Second, 4*time.Second))
	case 2, 3:
		d.Flush()
	default:
		from, m := d.message()
		d.Receive(&node.Envelope{From: from}, m)
	}
	d.CheckInvariants()
}

func TestNoOrderOfMessagesBreaksAnInvariant(t *testing.T) {
	for seed := range uint64(300) {
		d := &disorder{fixture: newCopy(), random: rand.New(rand.NewPCG(seed, 0))}
		d.proc.Thresholds = threshold.Set{}
		for _, one := range threshold.All() {
			if d.sometimes(2) {
				d.proc.Thresholds[one] = oneOf(d, one.Small...)
			}
		}
		d.cfg.Streams.History, d.cfg.Streams.MaxBacklog = oneOf(d, 0, time.Hour), 1<<20
		d.Reset()
		d.own()
		for range 500 {
			d.step()
		}
		if d.proc.Err != nil {
			t.Fatalf("seed %d: %v", seed, d.proc.Err)
		}
	}
}
