package books

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/transcript"
	"github.com/txbus/txbus/internal/verb"
)

const lifetime = 100

func newBooks() *Books[string] { return New("A", lock.NewTable[string](nil), lifetime) }

// desk plays the part of a participant. A script's commands are:
//
//	T OP; OP...         perform operations in the draft T, such as: t1 DEPOSIT x 5; SCAN prefix limit after
//	T plan OP; OP...    the same, planned as a whole
//	T commit [CLOCK]    check, commit and release; with no clock it is Untimed
//	T release
//	T changes
//	clock N             Advance
//	keys, locks         print the committed keys, or the locks
//	reopen              go on in new books, made from Freeze and every draft's Changes
//	view [T...]         make a View at the clock 0, and note these drafts
//	inside T, outside T settle a noted draft
//	read OP; OP...      perform operations in the View
//
// Every slice is as short as can be. A draft whose name starts with "hasty" may not wait. One that is granted its lock goes on by itself.
type desk struct {
	t      *testing.T
	books  *Books[string]
	drafts map[string]*pending
	view   *View
	noted  map[string]*Writes
	out    []string
}

type pending struct {
	Draft[string]
	ops   []bus.Op
	reads Reads
}

func TestScripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) func(string) []string {
		return (&desk{t: t, books: newBooks(), drafts: map[string]*pending{}}).run
	})
}

func (k *desk) say(words ...string) { k.out = append(k.out, strings.Join(words, " ")) }

func (k *desk) number(text string) int64 {
	if text == "max" {
		return math.MaxInt64
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		k.t.Fatal(err)
	}
	return n
}

func (k *desk) run(command string) []string {
	k.out = nil
	switch first, rest, _ := strings.Cut(command, " "); first {
	case "clock":
		k.books.Advance(k.number(rest))
	case "keys":
		for _, c := range frozen(k.books) {
			k.say(show(c))
		}
	case "locks":
		for _, r := range k.books.Ranges() {
			k.say(r.Name+":", strings.Join(r.Owners, " "))
		}
		for _, name := range k.books.locks.Names() {
			for _, c := range k.books.locks.Holders(name) {
				k.say(name+":", c.Owner, c.Held().String())
			}
		}
	case "reopen":
		k.reopen()
	case "view":
		k.makeView(rest)
	case "inside", "outside":
		k.view.Settle(k.noted[rest], first == "inside")
	case "read":
		k.read(rest)
	default:
		k.step(first, rest)
	}
	for locks := k.books.locks; len(locks.Granted) > 0; {
		name := locks.Granted[0].Owner
		locks.Granted = locks.Granted[1:]
		k.perform(name)
	}
	if r := &k.books.ranges; len(k.drafts) == 0 && k.books.Locked()+len(k.books.reserved)+len(r.byPrefix)+r.standIns != 0 {
		k.t.Errorf("after %q no draft is open, but there are locks or reservations", command)
	}
	return k.out
}

func (k *desk) open(name string) *pending {
	d := &pending{}
	d.Open(name, !strings.HasPrefix(name, "hasty"))
	k.drafts[name] = d
	return d
}

func (k *desk) step(name, command string) {
	d := k.drafts[name]
	if d == nil {
		d = k.open(name)
	}
	switch word, rest, _ := strings.Cut(command, " "); word {
	case "changes":
		for _, c := range k.books.Changes(&d.Draft) {
			k.say(c.Mode.String(), show(c))
		}
		k.say("grows by", strconv.Itoa(k.books.Growth(&d.Draft)))
	case "commit":
		clock := int64(Untimed)
		if rest != "" {
			clock = k.number(rest)
		}
		if f := k.books.Check(&d.Draft); f != nil {
			k.say(name+":", f.String())
		} else if !k.books.Commit(&d.Draft, clock) {
			k.say(name + ": wrote nothing")
		}
		fallthrough
	case "release":
		k.books.Release(&d.Draft)
		delete(k.drafts, name)
	case "plan":
		d.ops = k.parse(rest)
		d.Plan(d.ops)
		k.perform(name)
	default:
		d.ops = k.parse(command)
		k.perform(name)
	}
}

func (k *desk) parse(text string) (ops []bus.Op) {
	for one := range strings.SplitSeq(text, "; ") {
		one, forUpdate := strings.CutSuffix(one, " FOR UPDATE")
		words := append(strings.Fields(one), "", "", "")
		op := bus.Op{Name: strings.TrimSuffix(words[1], "*"), Text: words[2], ForUpdate: forUpdate}
		for _, v := range verb.All[bus.Verb]() {
			if v.String() == words[0] {
				op.Verb = v
			}
		}
		if spec := verb.Of(op.Verb); spec.Argument == verb.Amount || spec.Argument == verb.Balance || spec.Result == verb.Page {
			op.Amount, op.Text = k.number(words[2]), words[3]
		}
		if err := op.Check(); err != nil {
			k.t.Fatalf("%s: %v", one, err)
		}
		ops = append(ops, op)
	}
	return ops
}

func (k *desk) perform(name string) {
	for d := k.drafts[name]; len(d.ops) > 0; d.ops = d.ops[1:] {
		reads := &d.reads
		blocked, f := k.books.Perform(&d.Draft, &d.ops[0], 0, reads)
		for blocked == nil && reads.Unfinished() {
			k.books.Allow(1)
			blocked, f = k.books.Perform(&d.Draft, &d.ops[0], 0, reads)
		}
		switch {
		case blocked != nil && blocked.Wanted() == 0:
			k.say(name+": cannot have", blocked.Name)
			return
		case blocked != nil:
			k.say(name+": waits for", blocked.Name, blocked.Wanted().String())
			return
		case f != nil:
			k.say(name+":", f.String())
			return
		}
		for _, v := range reads.Values {
			k.say(name+":", showValue(v))
		}
		d.reads = Reads{}
	}
}

func (k *desk) makeView(drafts string) {
	k.view, k.noted = k.books.View(0), map[string]*Writes{}
	for _, name := range strings.Fields(drafts) {
		k.noted[name] = k.books.Note(k.view, &k.drafts[name].Draft)
		k.noted[name].Txn.Coord = name
	}
}

func (k *desk) read(text string) {
	for _, op := range k.parse(text) {
		for more := true; more; {
			var reads Reads
			blocked, f := k.view.Perform(&op, &reads)
			for blocked == nil && reads.Unfinished() {
				k.books.Allow(1)
				blocked, f = k.view.Perform(&op, &reads)
			}
			for _, b := range blocked {
				k.say(strings.TrimSpace("waits for " + b.Txn.Coord + " " + b.Name))
			}
			if f != nil {
				k.say(f.String())
			}
			more = false
			for _, v := range reads.Values {
				k.say(showValue(v))
				more, op.Text = v.Text != "" && v.Kind == bus.Page, v.Text
			}
		}
	}
}

func (k *desk) reopen() {
	old, drafts := k.books, k.drafts
	k.books, k.drafts = newBooks(), map[string]*pending{}
	for _, c := range frozen(old) {
		k.books.Apply(&c)
	}
	for name, d := range drafts {
		again, changes := k.open(name), old.Changes(&d.Draft)
		for i := range changes {
			if err := k.books.Restore(&again.Draft, &changes[i]); err != nil {
				k.t.Fatal(name, err)
			}
		}
		if diff := cmp.Diff(changes, k.books.Changes(&again.Draft)); diff != "" {
			k.t.Errorf("%s has come back changed:\n%s", name, diff)
		}
	}
}

func frozen(b *Books[string]) (changes []Change) {
	next := b.Freeze()
	for c, ok := next(); ok; c, ok = next() {
		changes = append(changes, c)
	}
	return changes
}

func show(c Change) string {
	if c.Action == Range {
		return fmt.Sprintf("%q up to %q", c.Name, c.Text)
	}
	amount := strconv.FormatInt(c.Amount, 10)
	return c.Name + [...]string{Hold: "", Add: " + " + amount, Put: " = " + c.Text, Remove: " removed", Receipt: " for " + c.Text + " until " + amount}[c.Action]
}

func showValue(v bus.Value) string {
	switch {
	case v.Kind == bus.Total:
		return fmt.Sprint(v.Amount, " in ", v.Count)
	case v.Kind == bus.Text && v.Amount != 0:
		return fmt.Sprint(v.Text, "/", v.Amount)
	}
	var rows []string
	for _, r := range v.Rows {
		rows = append(rows, r.Name+"="+showValue(bus.Value{Kind: r.Kind, Amount: r.Amount, Text: r.Text}))
	}
	page := "[" + strings.Join(rows, " ") + "]"
	return [...]string{bus.Absent: "absent", bus.Account: strconv.FormatInt(v.Amount, 10), bus.Text: v.Text, bus.LastPage: page, bus.Page: page + " and more"}[v.Kind]
}

// The rest of txbus goes by a verb's row. So its effect must exist, and must read and write as the row says.
func TestEffectsKeepToTheTable(t *testing.T) {
	for _, v := range verb.All[bus.Verb]() {
		succeeded := false
		for _, name := range []string{"account", "text", "absent"} {
			b, reads := newBooks(), Reads{}
			b.Apply(&Change{Name: "account", Action: Add, Amount: 5})
			b.Apply(&Change{Name: "text", Action: Put, Text: "5"})
			var d Draft[string]
			d.Open("t", false)
			op := &bus.Op{Verb: v, Name: name, Amount: 1, Text: "5"}
			_, f := b.Perform(&d, op, 0, &reads)
			var viewed Reads
			switch _, viewF := b.View(0).Perform(op, &viewed); {
			case verb.Of(v).Lock == verb.NoLock:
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
			if read, wrote := len(reads.Values) == 1, b.Commit(&d, 0); read != v.Reads() || wrote != v.Writes() {
				t.Errorf("%s %s has read: %t, and written: %t; its row says otherwise", v, name, read, wrote)
			}
		}
		if !succeeded {
			t.Errorf("%s succeeds on no kind of key", v)
		}
	}
}

// Under an escrow lock no effect runs, and signed stands in for it.
func TestEscrowChangesNoResult(t *testing.T) {
	for _, v := range verb.All[bus.Verb]() {
		outcome := func(planned bool) (Reads, *bus.Failure, []Change) {
			b, reads, ops := newBooks(), Reads{}, []bus.Op{{Verb: v, Name: "account", Amount: 2}}
			b.Apply(&Change{Name: "account", Action: Add, Amount: 5})
			var d Draft[string]
			d.Open("t", false)
			if planned {
				d.Plan(ops)
			}
			_, f := b.Perform(&d, &ops[0], 0, &reads)
			b.Commit(&d, 0)
			return reads, f, frozen(b)
		}
		if diff := cmp.Diff(fmt.Sprint(outcome(false)), fmt.Sprint(outcome(true))); diff != "" {
			t.Errorf("%s does something else when it is planned:\n%s", v, diff)
		}
	}
}

func TestReadsHaveALimit(t *testing.T) {
	b, reads := newBooks(), Reads{}
	b.Apply(&Change{Name: "big", Action: Put, Text: strings.Repeat("x", bus.MaxTextBytes)})
	var d Draft[string]
	d.Open("t", false)
	var f *bus.Failure
	n := 0
	for ; f == nil && n < 1000; n++ {
		_, f = b.Perform(&d, &bus.Op{Verb: bus.Get, Name: "big"}, 0, &reads)
	}
	if n != 256 || f.String() != "over a limit: A.big: one request may read 16 MiB" || reads.Values != nil {
		t.Errorf("read %d fails with %v, and leaves %d values", n, f, len(reads.Values))
	}
}

func TestRestoreRefusesWhatCannotBe(t *testing.T) {
	for want, c := range map[string]Change{
		`a lock on "free"`:        {Name: "free"},
		`a lock on "taken"`:       {Name: "taken", Mode: bus.Shared},
		`changes "account"`:       {Name: "account", Mode: bus.Exclusive, Action: Put},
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
		b.Apply(&Change{Name: "account", Action: Add})
		var holder, d Draft[string]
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
	var d Draft[string]
	d.Open("t", false)
	for i := range 10 {
		name := "a" + strconv.Itoa(i)
		b.Apply(&Change{Name: name, Action: Put, Text: strings.Repeat("x", bus.MaxTextBytes)})
		b.Perform(&d, &bus.Op{Verb: bus.Delete, Name: name}, 0, &reads)
	}
	b.Apply(&Change{Name: "z", Action: Put, Text: "kept"})
	b.Perform(&d, &bus.Op{Verb: bus.Scan, Amount: 5}, 0, &reads)
	if got := showValue(reads.Values[0]); got != "[z=kept]" {
		t.Errorf("the page is %s", got)
	}
}

func TestAnOldVoteKeepsItsExpiry(t *testing.T) {
	b := newBooks()
	var d Draft[string]
	d.Open("t", false)
	if err := b.Restore(&d, &Change{Name: oncePrefix + "k", Mode: bus.Exclusive, Action: Receipt, Amount: 1000}); err != nil {
		t.Fatal(err)
	}
	b.Commit(&d, 50)
	if got := frozen(b)[0].Amount; got != 1000 {
		t.Errorf("the key lives until %d, want 1000", got)
	}
}

// Format 1 locked a whole branch for a scan, and let a read for update pass that lock.
func TestAnOldVoteKeepsItsScan(t *testing.T) {
	b := newBooks()
	var scanner, reader, writer Draft[string]
	for _, vote := range []struct {
		d *Draft[string]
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
	blocked, _ := b.Perform(&writer, set, 0, &Reads{})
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
		b.Apply(&Change{Name: strconv.Itoa(i), Action: Add, Amount: 1})
	}
	for v, least := range map[bus.Verb]int{bus.Sum: 10, bus.Scan: 100, bus.ScanReverse: 100} {
		var d Draft[string]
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
	var d Draft[string]
	for i := range 1000 {
		b.Apply(&Change{Name: strconv.Itoa(1000 + i), Action: Add})
	}
	for i := 0; i < 1000; i += 5 {
		b.Perform(&d, &bus.Op{Verb: bus.Scan, Amount: 1, Text: strconv.Itoa(1000 + i)}, 0, &Reads{})
		if b.Locked() > maxPieces {
			t.Fatalf("it holds %d ranges", b.Locked())
		}
	}
	for i := 0; i < 1000; i += 5 {
		var writer Draft[string]
		if blocked, _ := b.Perform(&writer, &bus.Op{Verb: bus.Deposit, Name: strconv.Itoa(1001 + i), Amount: 1}, 0, &Reads{}); blocked == nil {
			t.Fatalf("%d has been read, and is not locked", 1001+i)
		}
		b.Release(&writer)
	}
}

func TestStandInsHaveALimit(t *testing.T) {
	const scanners = 1024
	b := newBooks()
	for range scanners {
		b.Perform(&Draft[string]{}, &bus.Op{Verb: bus.Sum}, 0, &Reads{})
	}
	write := func(name string) (*Draft[string], *bus.Failure) {
		d := &Draft[string]{mayWait: true}
		_, f := b.Perform(d, &bus.Op{Verb: bus.Set, Name: name}, 0, &Reads{})
		return d, f
	}
	var last *Draft[string]
	for i := range maxStandIns / scanners {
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
	for range 10 * manyRanges {
		b.Perform(&Draft[string]{}, &bus.Op{Verb: bus.Sum, Name: "a"}, 0, &Reads{})
	}
	b.Allow(20 * manyRanges)
	d, reads, done := &Draft[string]{mayWait: true}, Reads{}, 0
	for ; done < 100; done++ {
		if b.Perform(d, &bus.Op{Verb: bus.Set, Name: strconv.Itoa(done)}, 0, &reads); reads.Unfinished() {
			break
		}
	}
	b.Allow(1)
	if b.Perform(d, &bus.Op{Verb: bus.Set, Name: "next"}, 0, &reads); done != 2 || reads.Unfinished() {
		t.Errorf("a slice has room for %d writes, and the next is unfinished: %t", done, reads.Unfinished())
	}
}
