package executor

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/bus"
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

func booksWithEachKind() *Executor[string] {
	b := newBooks()
	for _, c := range []Change{
		{Name: "account", Action: Open, Amount: 5, Held: 2}, {Name: "empty", Action: Open}, {Name: "text", Action: Put, Text: "5"},
		{Name: "hold", Action: Hold, Amount: 2, Text: "account"},
	} {
		b.apply(&c)
	}
	return b
}

// The rest of txbus goes by a verb's row. So its effect must exist, and must read and write as the row says.
func TestEffectsKeepToTheTable(t *testing.T) {
	for _, v := range bus.Verbs() {
		if spec := v.Spec(); spec.Target > bus.TargetIdempotencyKey || spec.Result == bus.ResultEntries {
			continue // it is about events or changes
		}
		succeeded := false
		for _, name := range []string{"account", "empty", "text", "hold", "absent"} {
			b, reads := booksWithEachKind(), Reads{}
			var d WriteSet[string]
			d.Open("t", false)
			op := new(example(v, name))
			f := b.Perform(&d, op, 0, &reads).Failure
			var viewed Reads
			switch viewF := b.View(0).Perform(op, &viewed).Failure; {
			case v.Spec().Lock == bus.SnapshotOnly:
				f, reads = viewF, viewed
			case v.Writes() && viewF == nil:
				t.Errorf("a view takes %s", v)
			case !v.Writes() && fmt.Sprint(f, reads.Values) != fmt.Sprint(viewF, viewed.Values):
				t.Errorf("%s %s gives %v %v in a draft, and %v %v in a view", v, name, f, reads.Values, viewF, viewed.Values)
			}
			if f != nil {
				if !f.Cause.Answers() {
					t.Errorf("%s %s: %s", v, name, f)
				}
				continue
			}
			succeeded = true
			wrote, _ := b.Commit(&d, 0)
			if read := len(reads.Values) == 1; read != v.Reads() || wrote != v.Writes() {
				t.Errorf("%s %s has read: %t, and written: %t; its row says otherwise", v, name, read, wrote)
			}
		}
		if !succeeded {
			t.Errorf("%s succeeds on no kind of key", v)
		}
	}
}

// Under an escrow lock the plan stands in for the effect.
func TestEscrowChangesNoResult(t *testing.T) {
	for _, v := range bus.Verbs() {
		for _, name := range []string{"account", "hold"} {
			outcome := func(planned bool) (Reads, *bus.Failure, []Change) {
				b, reads, ops := booksWithEachKind(), Reads{}, []bus.Op{example(v, name)}
				var d WriteSet[string]
				d.Open("t", false)
				if planned {
					b.Plan(&d, ops)
				}
				f := b.Perform(&d, &ops[0], 0, &reads).Failure
				b.Commit(&d, 0)
				return reads, f, frozen(b)
			}
			if diff := cmp.Diff(fmt.Sprint(outcome(false)), fmt.Sprint(outcome(true))); diff != "" {
				t.Errorf("%s %s does something else when it is planned:\n%s", v, name, diff)
			}
		}
	}
}

func TestReadsHaveALimit(t *testing.T) {
	b, reads := newBooks(), Reads{}
	b.apply(&Change{Name: "big", Action: Put, Text: strings.Repeat("x", bus.MaxTextBytes)})
	var d WriteSet[string]
	d.Open("t", false)
	var f *bus.Failure
	n := 0
	for ; f == nil && n < 1000; n++ {
		f = b.Perform(&d, &bus.Op{Verb: bus.Get, Name: "big"}, 0, &reads).Failure
	}
	if n != 256 || f.String() != "over a limit: A.big: one request may read 16 MiB" || reads.Values != nil {
		t.Errorf("read %d fails with %v, and leaves %d values", n, f, len(reads.Values))
	}
}

func TestRestoreRefusesWhatCannotBe(t *testing.T) {
	for want, c := range map[string]Change{
		`a lock on "free"`:        {Name: "free"},
		`a lock on "taken"`:       {Name: "taken", Mode: bus.Shared},
		`changes "account"`:       {Name: "account", Mode: bus.Exclusive, Action: Expire},
		`a lock on "nothing"`:     {Name: "nothing", Mode: bus.Exclusive, Action: Hold},
		`a lock on "ONCE cut"`:    {Name: oncePrefix + "cut", Mode: bus.Exclusive, Action: Receipts, Text: "short"},
		`changes "unopened"`:      {Name: "unopened", Mode: bus.Escrow, Action: Add, Amount: 1},
		`a lock on "twice"`:       {Name: "twice", Mode: bus.Exclusive},
		`a lock on "read"`:        {Name: "read", Mode: bus.Shared, Action: Put},
		`a lock on "escrowed"`:    {Name: "escrowed", Mode: bus.Escrow, Action: Remove},
		`a lock on "plain"`:       {Name: "plain", Mode: bus.Exclusive, Action: Receipt},
		`a lock on "ONCE k"`:      {Name: oncePrefix + "k", Mode: bus.Exclusive, Action: Add},
		`a lock on "(every key)"`: {Name: everyKey, Mode: bus.Exclusive, Action: Put},
		`a lock on "short"`:       {Name: "short", Mode: bus.Shared, Action: Range, Amount: 6},
		`a lock on "range"`:       {Name: "range", Mode: bus.Exclusive, Action: Range},
	} {
		b := newBooks()
		b.apply(&Change{Name: "account", Action: Add})
		var holder, d WriteSet[string]
		holder.Open("holder", false)
		d.Open("t", false)
		if err := b.Restore(&holder, &Change{Name: "taken", Mode: bus.Exclusive, Action: Put}); err != nil {
			t.Fatal(err)
		}
		if err := b.Restore(&d, &Change{Name: "twice", Mode: bus.Shared}); err != nil {
			t.Fatal(err)
		}
		if err := b.Restore(&d, &c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v", c, err)
		}
	}
}

func TestOwnDeletionsLeaveNoEmptyPage(t *testing.T) {
	b, reads := newBooks(), Reads{}
	var d WriteSet[string]
	d.Open("t", false)
	for i := range 10 {
		name := "a" + strconv.Itoa(i)
		b.apply(&Change{Name: name, Action: Put, Text: strings.Repeat("x", bus.MaxTextBytes)})
		b.Perform(&d, &bus.Op{Verb: bus.Delete, Name: name}, 0, &reads)
	}
	b.apply(&Change{Name: "z", Action: Put, Text: "kept"})
	b.Perform(&d, &bus.Op{Verb: bus.Scan, Limit: 5}, 0, &reads)
	if got := showValue(reads.Values[0]); got != "[z=kept]" {
		t.Errorf("the page is %s", got)
	}
}

func TestAnOldVoteKeepsItsExpiry(t *testing.T) {
	b := newBooks()
	var d WriteSet[string]
	d.Open("t", false)
	if err := b.Restore(&d, &Change{Name: oncePrefix + "k", Mode: bus.Exclusive, Action: Receipt, Amount: 1000 * tick}); err != nil {
		t.Fatal(err)
	}
	b.Commit(&d, 50)
	if got := show(frozen(b)[0]); !strings.HasSuffix(got, " until 1000") {
		t.Errorf("got %s, want it until 1000", got)
	}
}

// Format 1 locked a whole branch for a scan, and let a read for update pass that lock.
func TestAnOldVoteKeepsItsScan(t *testing.T) {
	b := newBooks()
	var scanner, reader, writer WriteSet[string]
	for _, vote := range []struct {
		d *WriteSet[string]
		c Change
	}{
		{&reader, Change{Name: "x", Mode: bus.Exclusive}},
		{&scanner, Change{Name: everyKey, Mode: bus.Shared}},
	} {
		if err := b.Restore(vote.d, &vote.c); err != nil {
			t.Fatal(err)
		}
	}
	set := &bus.Op{Verb: bus.Set, Name: "x"}
	writer.Open("writer", true)
	blocked := b.Perform(&writer, set, 0, &Reads{}).Awaited
	if b.Release(&reader); blocked == nil || blocked.Held() != 0 {
		t.Fatal("a writer has passed the scan")
	}
	if b.Release(&scanner); blocked.Held() != bus.Exclusive {
		t.Error("the writer still waits")
	}
}

func TestLongReadsGoInSlices(t *testing.T) {
	b := newBooks()
	for i := range 1000 {
		b.apply(&Change{Name: strconv.Itoa(i), Action: Add, Amount: 1})
	}
	for v, least := range map[bus.Verb]int{bus.Sum: 10, bus.Scan: 100, bus.ScanReverse: 100} {
		var d WriteSet[string]
		reads, slices := Reads{}, 0
		for ; len(reads.Values) == 0; slices++ {
			b.Allow(100)
			b.Perform(&d, &bus.Op{Verb: v}, 0, &reads)
		}
		if got := reads.Values[0]; slices < least || int(got.Count)+len(got.Rows) != 1000 {
			t.Errorf("%s reads %d keys in %d slices", v, int(got.Count)+len(got.Rows), slices)
		}
	}
}

func TestManyPiecesBecomeOne(t *testing.T) {
	b := newBooks()
	var d WriteSet[string]
	for i := range 1000 {
		b.apply(&Change{Name: strconv.Itoa(1000 + i), Action: Add})
	}
	for i := 0; i < 1000; i += 5 {
		b.Perform(&d, &bus.Op{Verb: bus.Scan, Limit: 1, Text: strconv.Itoa(1000 + i)}, 0, &Reads{})
		if b.ranges.count > maxPieces.Usual {
			t.Fatalf("it holds %d ranges", b.ranges.count)
		}
	}
	for i := 0; i < 1000; i += 5 {
		var writer WriteSet[string]
		if blocked := b.Perform(&writer, &bus.Op{Verb: bus.Deposit, Name: strconv.Itoa(1001 + i), Amount: 1}, 0, &Reads{}).Awaited; blocked == nil {
			t.Fatalf("%d has been read, and is not locked", 1001+i)
		}
		b.Release(&writer)
	}
}

func TestStandInsHaveALimit(t *testing.T) {
	const scanners = 1024
	b := newBooks()
	for range scanners {
		b.Perform(&WriteSet[string]{}, &bus.Op{Verb: bus.Sum}, 0, &Reads{})
	}
	write := func(name string) (*WriteSet[string], *bus.Failure) {
		d := &WriteSet[string]{mayWait: true}
		f := b.Perform(d, &bus.Op{Verb: bus.Set, Name: name}, 0, &Reads{}).Failure
		return d, f
	}
	var last *WriteSet[string]
	for i := range maxStandIns.Usual / scanners {
		last, _ = write(strconv.Itoa(i))
	}
	if _, f := write("more"); f == nil || f.Cause != bus.Busy {
		t.Fatalf("one more writer gets %v", f)
	}
	b.Release(last)
	if _, f := write("again"); f != nil {
		t.Errorf("after one has left, a writer gets %v", f)
	}
}

func TestWritesBesideManyRangesGoInSlices(t *testing.T) {
	b := newBooks()
	for range 10 * manyRanges.Usual {
		b.Perform(&WriteSet[string]{}, &bus.Op{Verb: bus.Sum, Name: "a"}, 0, &Reads{})
	}
	b.Allow(20 * manyRanges.Usual)
	d, reads, done := &WriteSet[string]{mayWait: true}, Reads{}, 0
	for ; done < 100; done++ {
		if b.Perform(d, &bus.Op{Verb: bus.Set, Name: strconv.Itoa(done)}, 0, &reads).Progress == Yielded {
			break
		}
	}
	b.Allow(1)
	if r := b.Perform(d, &bus.Op{Verb: bus.Set, Name: "next"}, 0, &reads); done != 2 || r.Progress != Done {
		t.Errorf("a slice has room for %d writes, and the next one gives %+v", done, r)
	}
}

func TestAWriteThatWasPutOffIsDoneOnceTheRangesHaveGone(t *testing.T) {
	b, scanner := newBooks(), &WriteSet[string]{}
	for i := range 2 * manyRanges.Usual {
		b.Perform(scanner, &bus.Op{Verb: bus.Sum, Name: "r" + strconv.Itoa(i) + "/"}, 0, &Reads{})
	}
	d, reads, deposit := &WriteSet[string]{mayWait: true}, Reads{}, &bus.Op{Verb: bus.Deposit, Name: "x", Amount: 1}
	b.Allow(0)
	first := b.Perform(d, deposit, 0, &reads)
	b.Release(scanner)
	second := b.Perform(d, deposit, 0, &reads)
	if changes := b.AppendChanges(nil, d); first.Progress != Yielded || second.Progress != Done || len(changes) != 1 || changes[0].Amount != 1 {
		t.Errorf("it gives %+v and then %+v, and the changes %+v", first, second, changes)
	}
}
