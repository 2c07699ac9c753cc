package executor

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// example returns a valid operation.
func example(v bus.Verb, name string) bus.Op {
	switch op := (bus.Op{Verb: v, Name: name, Text: "5"}).WithNumber(2); v {
	case bus.KeepOnce:
		return kept(name, "digest", 1)
	case bus.Open:
		op.Floor = -2
		return op
	default:
		return op
	}
}

func executorWithEachKind() *Executor[string] {
	e := newExecutor()
	for _, c := range []Change{
		{Name: "account", Action: Open, Amount: 5, Held: 2}, {Name: "empty", Action: Open}, {Name: "text", Action: Put, Text: "5"},
		{Name: "hold", Action: PlaceHold, Hold: Hold{Account: "account", Amount: 2}},
	} {
		e.committed.apply(&c)
	}
	return e
}

// The rest of txbus goes by a verb's row. So its effect must exist, and must read and write as the row says.
func TestEffectsKeepToTheTable(t *testing.T) {
	for _, v := range bus.Verbs() {
		if spec := v.Spec(); spec.Target > bus.TargetIdempotencyKey || spec.Result == bus.ResultEntries {
			continue // it is about events or changes
		}
		succeeded := false
		for _, name := range []string{"account", "empty", "text", "hold", "absent"} {
			e, reads := executorWithEachKind(), Reads{}
			var ws WriteSet[string]
			ws.Open("t", false)
			op := new(example(v, name))
			f := e.Perform(&ws, op, 0, &reads).Failure
			var viewed Reads
			switch viewF := e.View(0).Perform(op, &viewed).Failure; {
			case v.Spec().Lock == bus.SnapshotOnly:
				f, reads = viewF, viewed
			case v.Writes() && viewF == nil:
				t.Errorf("a view takes %s", v)
			case !v.Writes() && fmt.Sprint(f, reads.Values) != fmt.Sprint(viewF, viewed.Values):
				t.Errorf("%s %s gives %v %v in a write set, and %v %v in a view", v, name, f, reads.Values, viewF, viewed.Values)
			}
			if f != nil {
				if !f.Cause.Deterministic() {
					t.Errorf("%s %s: %s", v, name, f)
				}
				continue
			}
			succeeded = true
			wrote, _ := e.Commit(&ws, 0)
			if read := len(reads.Values) == 1; read != v.Reads() || wrote != v.Writes() {
				t.Errorf("%s %s has read: %t, and written: %t; its row says otherwise", v, name, read, wrote)
			}
		}
		if !succeeded {
			t.Errorf("%s succeeds on no kind of key", v)
		}
	}
}

// Under an escrow lock the plan takes the place of the effect.
func TestEscrowChangesNoResult(t *testing.T) {
	for _, v := range bus.Verbs() {
		for _, name := range []string{"account", "hold"} {
			outcome := func(planned bool) (Reads, *bus.Failure, []Change) {
				e, reads, ops := executorWithEachKind(), Reads{}, []bus.Op{example(v, name)}
				var ws WriteSet[string]
				ws.Open("t", false)
				if planned {
					e.Plan(&ws, ops)
				}
				f := e.Perform(&ws, &ops[0], 0, &reads).Failure
				e.Commit(&ws, 0)
				return reads, f, frozen(e)
			}
			if diff := cmp.Diff(fmt.Sprint(outcome(false)), fmt.Sprint(outcome(true))); diff != "" {
				t.Errorf("%s %s does something else when it is planned:\n%s", v, name, diff)
			}
		}
	}
}

func TestReadsHaveALimit(t *testing.T) {
	e, reads := newExecutor(), Reads{}
	e.committed.apply(&Change{Name: "big", Action: Put, Text: strings.Repeat("x", bus.MaxTextBytes)})
	var ws WriteSet[string]
	ws.Open("t", false)
	var f *bus.Failure
	n := 0
	for ; f == nil && n < 1000; n++ {
		f = e.Perform(&ws, &bus.Op{Verb: bus.Get, Name: "big"}, 0, &reads).Failure
	}
	if n != 256 || f.String() != "over a limit: A.big: one request may read 16 MiB" || reads.Values != nil {
		t.Errorf("read %d fails with %v, and leaves %d values", n, f, len(reads.Values))
	}
}

func TestRestoreRefusesWhatCannotBe(t *testing.T) {
	long := "long" + strings.Repeat("x", bus.MaxNameBytes)
	for want, c := range map[string]Change{
		`a lock on "free"`:     {Name: "free"},
		`a lock on "taken"`:    {Name: "taken", Mode: bus.Shared},
		`changes "account"`:    {Name: "account", Mode: bus.Exclusive, Action: Expire},
		`a lock on "nothing"`:  {Name: "nothing", Mode: bus.Exclusive, Action: PlaceHold},
		`a lock on "ONCE cut"`: {Name: once.LockPrefix + "cut", Mode: bus.Exclusive, Action: KeepRecords, Records: "short"},
		`changes "unopened"`:   {Name: "unopened", Mode: bus.Escrow, Action: Add, Amount: 1},
		`a lock on "twice"`:    {Name: "twice", Mode: bus.Exclusive},
		`a lock on "read"`:     {Name: "read", Mode: bus.Shared, Action: Put},
		`a lock on "escrowed"`: {Name: "escrowed", Mode: bus.Escrow, Action: Remove},
		`a lock on "plain"`:    {Name: "plain", Mode: bus.Exclusive, Action: KeepRecords},
		`a lock on "ONCE k"`:   {Name: once.LockPrefix + "k", Mode: bus.Exclusive, Action: Add},
		`a lock on "long`:      {Mode: bus.Shared, Action: LockRange, Range: &Range{store.Prefixed(long), long}},
		`a lock on "rising"`:   {Name: "rising", Mode: bus.Escrow, Action: Add, Reservation: Reservation{Fall: -1}},
		`a lock on "range"`:    {Mode: bus.Exclusive, Action: LockRange, Range: &Range{store.Prefixed("range"), "range"}},
	} {
		e := newExecutor()
		e.committed.apply(&Change{Name: "account", Action: Add})
		var holder, ws WriteSet[string]
		holder.Open("holder", false)
		ws.Open("t", false)
		if err := e.Restore(&holder, &Change{Name: "taken", Mode: bus.Exclusive, Action: Put}); err != nil {
			t.Fatal(err)
		}
		if err := e.Restore(&ws, &Change{Name: "twice", Mode: bus.Shared}); err != nil {
			t.Fatal(err)
		}
		if err := e.Restore(&ws, &c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v", c, err)
		}
	}
}

func TestOwnDeletionsLeaveNoEmptyPage(t *testing.T) {
	e, reads := newExecutor(), Reads{}
	var ws WriteSet[string]
	ws.Open("t", false)
	for i := range 10 {
		name := "a" + strconv.Itoa(i)
		e.committed.apply(&Change{Name: name, Action: Put, Text: strings.Repeat("x", bus.MaxTextBytes)})
		e.Perform(&ws, &bus.Op{Verb: bus.Delete, Name: name}, 0, &reads)
	}
	e.committed.apply(&Change{Name: "z", Action: Put, Text: "kept"})
	e.Perform(&ws, &bus.Op{Verb: bus.Scan, Limit: 5}, 0, &reads)
	if got := showValue(reads.Values[0]); got != "[z=kept]" {
		t.Errorf("the page is %s", got)
	}
}

func TestLongReadsYield(t *testing.T) {
	e := newExecutor()
	for i := range 1000 {
		e.committed.apply(&Change{Name: strconv.Itoa(i), Action: Add, Amount: 1})
	}
	for v, least := range map[bus.Verb]int{bus.Sum: 10, bus.Scan: 100, bus.ScanReverse: 100} {
		var ws WriteSet[string]
		reads, budgets := Reads{}, 0
		for ; len(reads.Values) == 0; budgets++ {
			e.SetBudget(100)
			e.Perform(&ws, &bus.Op{Verb: v}, 0, &reads)
		}
		if got := reads.Values[0]; budgets < least || int(got.Count)+len(got.Rows) != 1000 {
			t.Errorf("%s reads %d keys in %d slices", v, int(got.Count)+len(got.Rows), budgets)
		}
	}
}

func TestManyPiecesBecomeOne(t *testing.T) {
	e := newExecutor()
	var ws WriteSet[string]
	for i := range 1000 {
		e.committed.apply(&Change{Name: strconv.Itoa(1000 + i), Action: Add})
	}
	for i := 0; i < 1000; i += 5 {
		e.Perform(&ws, &bus.Op{Verb: bus.Scan, Limit: 1, Text: strconv.Itoa(1000 + i)}, 0, &Reads{})
		if e.locks.ranges.count > maxPieces.Usual {
			t.Fatalf("it holds %d ranges", e.locks.ranges.count)
		}
	}
	for i := 0; i < 1000; i += 5 {
		var writer WriteSet[string]
		if blocked := e.Perform(&writer, &bus.Op{Verb: bus.Deposit, Name: strconv.Itoa(1001 + i), Amount: 1}, 0, &Reads{}).Awaited; blocked == nil {
			t.Fatalf("%d has been read, and is not locked", 1001+i)
		}
		e.Release(&writer)
	}
}

func TestProxyLocksHaveALimit(t *testing.T) {
	const scanners = 1024
	e := newExecutor()
	for range scanners {
		e.Perform(&WriteSet[string]{}, &bus.Op{Verb: bus.Sum}, 0, &Reads{})
	}
	write := func(name string) (*WriteSet[string], *bus.Failure) {
		ws := &WriteSet[string]{mayWait: true}
		f := e.Perform(ws, &bus.Op{Verb: bus.Set, Name: name}, 0, &Reads{}).Failure
		return ws, f
	}
	var last *WriteSet[string]
	for i := range maxProxies.Usual / scanners {
		last, _ = write(strconv.Itoa(i))
	}
	if _, f := write("more"); f == nil || f.Cause != bus.Busy {
		t.Fatalf("one more writer gets %v", f)
	}
	e.Release(last)
	if _, f := write("again"); f != nil {
		t.Errorf("after one has left, a writer gets %v", f)
	}
}

func TestWritesBesideManyRangesYield(t *testing.T) {
	e := newExecutor()
	for range 10 * manyRanges.Usual {
		e.Perform(&WriteSet[string]{}, &bus.Op{Verb: bus.Sum, Name: "a"}, 0, &Reads{})
	}
	e.SetBudget(20 * manyRanges.Usual)
	ws, reads, done := &WriteSet[string]{mayWait: true}, Reads{}, 0
	for ; done < 100; done++ {
		if e.Perform(ws, &bus.Op{Verb: bus.Set, Name: strconv.Itoa(done)}, 0, &reads).Progress == Yielded {
			break
		}
	}
	e.SetBudget(1)
	if r := e.Perform(ws, &bus.Op{Verb: bus.Set, Name: "next"}, 0, &reads); done != 2 || r.Progress != Done {
		t.Errorf("a budget has room for %d writes, and the next one gives %+v", done, r)
	}
}

func TestAWriteThatHasYieldedIsDoneOnceTheRangesHaveGone(t *testing.T) {
	e, scanner := newExecutor(), &WriteSet[string]{}
	for i := range 2 * manyRanges.Usual {
		e.Perform(scanner, &bus.Op{Verb: bus.Sum, Name: "r" + strconv.Itoa(i) + "/"}, 0, &Reads{})
	}
	ws, reads, deposit := &WriteSet[string]{mayWait: true}, Reads{}, &bus.Op{Verb: bus.Deposit, Name: "x", Amount: 1}
	e.SetBudget(0)
	first := e.Perform(ws, deposit, 0, &reads)
	e.Release(scanner)
	second := e.Perform(ws, deposit, 0, &reads)
	if changes := e.AppendChanges(nil, ws); first.Progress != Yielded || second.Progress != Done || len(changes) != 1 || changes[0].Amount != 1 {
		t.Errorf("it gives %+v and then %+v, and the changes %+v", first, second, changes)
	}
}

func TestSignFindsTheKeyWhereverItsLockIs(t *testing.T) {
	e := newExecutor()
	var ws WriteSet[string]
	for _, op := range []bus.Op{kept("restored", "digest", tick), {Verb: bus.Once, Name: "own"}} {
		e.Perform(&ws, &op, 0, &Reads{})
	}
	ws.Sign(bus.TxnID{Coord: "c", N: 1}, "result")
	if restored, own := ws.keys[0].record, ws.keys[1].record; restored.Result != "" || own.Result != "result" {
		t.Errorf("the restored key has the result %q, and its own %q", restored.Result, own.Result)
	}
}

func BenchmarkTransfer(b *testing.B) {
	e := newExecutor()
	e.committed.apply(&Change{Name: "x", Action: Open, Floor: bus.NoFloor})
	e.committed.apply(&Change{Name: "y", Action: Open})
	ops := []bus.Op{{Verb: bus.Withdraw, Name: "x", Amount: 1}, {Verb: bus.Deposit, Name: "y", Amount: 1}}
	ws, reads, changes := &WriteSet[string]{}, &Reads{}, make([]Change, 0, len(ops))
	b.ReportAllocs()
	for b.Loop() {
		ws.Open("t", true)
		e.Plan(ws, ops)
		for i := range ops {
			e.Perform(ws, &ops[i], 0, reads)
		}
		e.AddExpected(ws, ops)
		if e.Audit(ws) != nil || e.Check(ws) != nil || len(e.AppendChanges(changes, ws)) != len(ops) {
			b.Fatal("the transfer fails")
		}
		e.Commit(ws, 1)
		e.Release(ws)
	}
}
