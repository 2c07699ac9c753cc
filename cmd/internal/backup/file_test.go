package backup

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

var (
	invoice = (&once.Record{Key: once.HashOf("invoice-17"), Digest: once.HashOf("digest"), Txn: bus.TxnID{Coord: "c", N: 7}, Result: "r"}).Row(0)
	sample  = []block{
		{"A", []record{{kind: account, name: "alice", amount: 1200}, {kind: text, name: "logo", text: "\xff\x00", left: time.Minute}}},
		{"A", []record{{kind: idempotencyRecord, name: invoice.Name, text: invoice.Text, left: time.Hour}}},
		{"B", []record{{kind: hold, name: "auth", amount: 30, text: "bob", left: time.Second}, {kind: account, name: "bob", amount: -5, floor: -50}}},
	}
)

func fileOf(t testing.TB, blocks ...block) []byte {
	t.Helper()
	var out bytes.Buffer
	w := newWriter(&out)
	err := w.begin(&Contents{Taken: time.Unix(1_800_000_000, 0), Branches: []string{"A", "B"}})
	for i := 0; i < len(blocks) && err == nil; i++ {
		err = w.put(blocks[i].write)
	}
	if err != nil || w.end() != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func check(data []byte) error {
	return new(File).check(context.Background(), bytes.NewReader(data), func(Counts) {})
}

// fixture reads a file that is never written again: every later version must read it.
func fixture(t *testing.T, name string) (*File, []block) {
	t.Helper()
	f, err := Open(t.Context(), "testdata/"+name, func(Counts) {})
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	var got []block
	if err := f.each(func(b *block) error { got = append(got, *b); return nil }); err != nil {
		t.Fatal(err)
	}
	return f, got
}

func TestVersion1Opens(t *testing.T) {
	f, got := fixture(t, "version1.txbus")
	want := []block{sample[0], sample[1], {"B", sample[2].records[1:]}, {"B", sample[2].records[:1]}} // a hold after its account
	if diff := cmp.Diff(want, got, cmp.AllowUnexported(block{}, record{})); diff != "" || f.Counts != (Counts{2, 1, 1, 1, 0}) || f.Taken.Unix() != 1_800_000_000 {
		t.Errorf("it has %+v\n%s", f.Contents, diff)
	}
	// An interrupted restore is known by this, whichever version began it.
	if want := hex.EncodeToString(fileOf(t, sample...)); !strings.HasSuffix(want, f.id) || len(f.id) != 16 {
		t.Errorf("its ID is %s", f.id)
	}
}

func TestVersion1WithAnEventOpens(t *testing.T) {
	f, got := fixture(t, "version1-event.txbus")
	want := []block{
		{"B", []record{{kind: account, name: "bob", amount: 5}}},
		{"A", []record{{kind: event, name: "order.paid", text: "Nats-Msg-Id: tx7@c.A.1\nTxbus-Txn: tx7@c\nH: v\n\n\xff17"}}}, // after all the keys
	}
	if diff := cmp.Diff(want, got, cmp.AllowUnexported(block{}, record{})); diff != "" || f.Counts != (Counts{Accounts: 1, Events: 1}) {
		t.Errorf("it has %+v\n%s", f.Contents, diff)
	}
}

func TestEveryTruncationAndEveryFlippedBitIsRefused(t *testing.T) {
	whole := fileOf(t, sample...)
	if err := check(whole); err != nil {
		t.Fatal(err)
	}
	for i := range whole {
		if err := check(whole[:i]); err == nil || !strings.Contains(err.Error(), "cut short") {
			t.Errorf("the first %d bytes give %v", i, err)
		}
		for bit := range 8 {
			damaged := slices.Clone(whole)
			damaged[i] ^= 1 << bit
			if check(damaged) == nil {
				t.Errorf("bit %d of byte %d does not matter", bit, i)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	whole := fileOf(t, sample...)
	one, two := len(fileOf(t, sample[0]))-12, len(fileOf(t, sample[:2]...))-12
	for want, data := range map[string][]byte{
		"txbus import":             []byte("account,balance\nA.x,5\n"),
		"has version 2":            slices.Concat(whole[:11], []byte{2}, whole[12:]),
		"goes on after":            slices.Concat(whole, whole),
		"match its checksum":       slices.Concat(whole[:one], whole[two:]), // without a whole block
		"run a newer txbus":        fileOf(t, block{"A", []record{{kind: 9, name: "x"}}}),
		"which it does not list":   fileOf(t, block{"C", sample[0].records}),
		"A.alice is out of order":  fileOf(t, sample[0], sample[0]),
		"it must not be negative":  fileOf(t, block{"A", []record{{kind: account, name: "x", amount: -1}}}),
		"white space or not print": fileOf(t, block{"A", []record{{kind: account, name: "x\x1b"}}}),
		"the event is malformed":   fileOf(t, block{"A", []record{{kind: event, name: "x", text: "\nwithout an ID"}}}),
		"as a branch keeps one":    fileOf(t, block{"A", []record{{kind: idempotencyRecord, name: "x", left: 1}}}),
	} {
		if err := check(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAFileThatChangesAfterTheCheckIsNotRestored(t *testing.T) {
	path := filepath.Join(t.TempDir(), "backup")
	write := func(data []byte) {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write(fileOf(t, sample...))
	f, err := Open(t.Context(), path, func(Counts) {})
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	write(fileOf(t, sample[:2]...))
	if err := f.each(func(*block) error { return nil }); err == nil {
		t.Error("another file passes for it")
	}
}

func TestABackupReplacesOnlyAnOrdinaryFile(t *testing.T) {
	dir := t.TempDir()
	for _, path := range []string{dir, "-", filepath.Join(dir, "missing", "backup")} {
		if _, err := Create(path, true); err == nil {
			t.Errorf("%s is taken", path)
		}
	}
	target, link := filepath.Join(dir, "target"), filepath.Join(dir, "link")
	if os.WriteFile(target, nil, 0o600) != nil || os.Symlink(target, link) != nil {
		t.Fatal("no link")
	}
	d, err := Create(link, true)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = d.WriteString("new")
	err = d.Keep()
	d.Discard()
	if text, _ := os.ReadFile(target); err != nil || string(text) != "new" {
		t.Errorf("the link's target has %q, and the error is %v", text, err)
	}
}

func TestOfTwoBackupsOnlyTheFirstGetsTheName(t *testing.T) {
	path := filepath.Join(t.TempDir(), "backup")
	var partials []*PartialFile
	for _, text := range []string{"first", "second"} {
		d, err := Create(path, false)
		if err != nil {
			t.Fatal(err)
		}
		defer d.Discard()
		_, _ = d.WriteString(text)
		partials = append(partials, d)
	}
	first, second := partials[0].Keep(), partials[1].Keep()
	if text, _ := os.ReadFile(path); first != nil || !errors.Is(second, errExists) || string(text) != "first" {
		t.Errorf("the file has %q, and the errors are %v and %v", text, first, second)
	}
}

func TestABlockEndsWithATransactionsLastEvent(t *testing.T) {
	of := func(txn string, bytes int) record {
		return record{kind: event, name: "a", text: "Nats-Msg-Id: " + txn + ".A.1\nTxbus-Txn: t\n\n" + strings.Repeat("x", bytes)}
	}
	for _, c := range []struct {
		records []record
		carried int
	}{
		{[]record{of("t1", 1), of("t2", 1), of("t2", 1)}, 2},
		{[]record{of("t1", 1), of("t1", 1)}, 2},
		{[]record{of("t1", 1), of("t2", 1<<20), of("t2", 1<<20)}, 0},
		{nil, 0},
	} {
		b := block{"A", c.records}
		if last := b.detachLastTxn(); len(last) != c.carried || len(b.records) != len(c.records)-c.carried {
			t.Errorf("of %d events, %d stay and %d are carried over", len(c.records), len(b.records), len(last))
		}
	}
}

// The input is a block's body, with the right checksum around it, and also a whole file.
func FuzzBackupFile(f *testing.F) {
	for i := range sample {
		w := pack.NewWriter()
		sample[i].write(w)
		f.Add(w.Data())
	}
	f.Add(fileOf(f, sample...))
	f.Fuzz(func(t *testing.T, data []byte) {
		var out bytes.Buffer
		w := newWriter(&out)
		if w.begin(&Contents{Branches: []string{"A"}}) != nil || w.put(func(w *pack.Writer) { w.Raw(data) }) != nil || w.end() != nil {
			t.Fatal("a buffer takes no more")
		}
		fuzztest.Proportionate(t, data, func() { _, _ = check(data), check(out.Bytes()) })
	})
}
