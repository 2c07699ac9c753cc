package record

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/internal/formats"
	"github.com/txbus/txbus/internal/once"
)

// stored encodes a list of changes slot by slot, as the log's format says.
func stored(changes ...formats.Change) []byte {
	w := pack.NewWriter()
	pack.Each(w, changes, func(w *pack.Writer, s *formats.Change) {
		tail := []int64{s.Floor, s.Held, s.Due}
		if s.Floor|s.Held|s.Due == 0 {
			tail = nil
		}
		w.Array(6 + len(tail))
		w.Text(s.Name)
		w.Byte(uint8(s.Mode))
		w.Byte(uint8(s.Action))
		w.Int(s.Amount)
		w.Int(s.Peak)
		w.Blob(s.Text)
		for _, n := range tail {
			w.Int(n)
		}
	})
	return w.Data()
}

func read(data []byte) ([]executor.Change, error) {
	var r pack.Reader
	r.Reset(data)
	changes := readChanges(&r)
	return changes, r.End()
}

func TestEachFieldHasItsSlot(t *testing.T) {
	escrow := func(amount, held, rise, fall int64) executor.Change {
		return executor.Change{Mode: bus.Escrow, Action: executor.Add, Amount: amount, Held: held, Reservation: executor.Reservation{Rise: rise, Fall: fall}}
	}
	page := executor.NewRange("ab1", "ab9", "ab")
	for _, c := range []struct {
		change executor.Change
		slots  formats.Change
	}{
		{executor.Change{Name: "x", Mode: bus.Shared}, formats.Change{Name: "x", Mode: 1}},
		{executor.Change{Mode: bus.Exclusive, Action: executor.Add, Amount: -5, Held: 2}, formats.Change{Mode: 3, Action: 1, Amount: -5, Held: 2}},
		{escrow(-5, 0, 0, 5), formats.Change{Mode: 2, Action: 1, Amount: -5}},
		{escrow(-5, 0, 3, 7), formats.Change{Mode: 2, Action: 1, Amount: -5, Peak: 3, Floor: -7}},
		{escrow(-5, -9, 0, 0), formats.Change{Mode: 2, Action: 1, Amount: -5, Held: -9}},
		{escrow(-5, 1, 0, 5), formats.Change{Mode: 2, Action: 1, Amount: -5, Floor: -5, Held: 1}},
		{executor.Change{Action: executor.Put, Text: "v", TTL: 7, Due: 8}, formats.Change{Action: 2, Peak: 7, Text: "v", Due: 8}},
		{executor.Change{Action: executor.Remove}, formats.Change{Action: 3}},
		{executor.Change{Action: executor.LockRange, Range: page}, formats.Change{Name: "ab1", Action: 5, Amount: 2, Text: "ab9"}},
		{executor.Change{Action: executor.Open, Amount: 1, Floor: -2, Held: 3, BackPointer: 4}, formats.Change{Action: 6, Amount: 1, Peak: 4, Floor: -2, Held: 3}},
		{executor.Change{Action: executor.PlaceHold, Hold: executor.Hold{Account: "x", Amount: 5}, TTL: 7, Due: 8}, formats.Change{Action: 7, Amount: 5, Peak: 7, Text: "x", Due: 8}},
		{executor.Change{Action: executor.Expire, TTL: 7}, formats.Change{Action: 8, Peak: 7}},
		{executor.Change{Action: executor.KeepRecords, Records: "r", TTL: 7}, formats.Change{Action: 9, Peak: 7, Text: "r"}},
	} {
		w, want := pack.NewWriter(), []executor.Change{c.change}
		pack.Each(w, want, writeChange)
		got, err := read(stored(c.slots))
		if diff := cmp.Diff(stored(c.slots), w.Data()) + cmp.Diff(want, got); diff != "" || err != nil {
			t.Errorf("%+v: %v\n%s", c.change, err, diff)
		}
	}
}

func TestAChangeThatCannotBeIsRefused(t *testing.T) {
	for want, s := range map[string]formats.Change{
		`a lock on "(every key)"`: {Name: "(every key)", Mode: bus.Exclusive, Action: formats.Put},
		"a prefix of 6 bytes":     {Name: "short", Mode: bus.Shared, Action: formats.Range, Amount: 6},
		"a prefix of -1 bytes":    {Mode: bus.Shared, Action: formats.Range, Amount: -1},
		"a floor above zero":      {Action: formats.Put, Floor: 1},
		"unknown lock mode 4":     {Mode: 4},
		"or action 10":            {Action: 10},
	} {
		if _, err := read(stored(s)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v", s, err)
		}
	}
}

func newExecutor() *executor.Executor[string] {
	return executor.New("A", lock.NewTable[string](nil, nil), executor.KeyLimits{Lifetime: time.Minute, MaxBytes: 1000}, nil)
}

// replay returns the write set of a stored vote.
func replay(t *testing.T, e *executor.Executor[string], vote ...formats.Change) *executor.WriteSet[string] {
	t.Helper()
	changes, err := read(stored(vote...))
	if err != nil {
		t.Fatal(err)
	}
	ws := &executor.WriteSet[string]{}
	for i := range changes {
		if err := e.Restore(ws, &changes[i]); err != nil {
			t.Fatal(err)
		}
	}
	return ws
}

func TestAVoteOfFormat1KeepsItsExpiry(t *testing.T) {
	const until = 1000 << 30
	e := newExecutor()
	e.Commit(replay(t, e, formats.Change{Name: "ONCE k", Mode: bus.Exclusive, Action: 4, Amount: until, Text: "digest"}), 50)
	want := once.BatchOf(&once.Record{Key: once.HashOf("k"), Digest: once.HashOf("digest")}, until)
	if got, _ := e.Freeze()(); got.Records != want {
		t.Errorf("it keeps %q, want %q", got.Records, want)
	}
}

// Format 1 locked a whole branch for a scan, and let a read for update pass that lock.
func TestAVoteOfFormat1KeepsItsScan(t *testing.T) {
	e := newExecutor()
	reader := replay(t, e, formats.Change{Name: "x", Mode: bus.Exclusive})
	scanner := replay(t, e, formats.Change{Name: "(every key)", Mode: bus.Shared})
	var writer executor.WriteSet[string]
	writer.Open("writer", true)
	blocked := e.Perform(&writer, &bus.Op{Verb: bus.Set, Name: "x"}, 0, &executor.Reads{}).Awaited
	e.Release(reader)
	if blocked == nil || blocked.Held() != 0 {
		t.Fatal("a writer has passed the scan")
	}
	e.Release(scanner)
	if blocked.Held() != bus.Exclusive {
		t.Error("the writer still waits")
	}
}

func TestAWriterOfFormat1LocksOnlyItsKeys(t *testing.T) {
	e := newExecutor()
	replay(t, e, formats.Change{Name: "(every key)", Mode: bus.Escrow}, formats.Change{Name: "x", Mode: bus.Exclusive, Action: formats.Put})
	if e.Locked() != 1 {
		t.Errorf("it has %d locks", e.Locked())
	}
}
