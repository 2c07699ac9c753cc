package executor

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/testkit/transcript"
)

// A script's times are in ticks, which are whole steps of an idempotency key's time.
const tick = 1 << 30

func newBooks() *Executor[string] {
	return New("A", lock.NewTable[string](nil, nil), KeyLimits{Lifetime: 100 * tick, MaxBytes: 1000}, nil)
}

// desk plays the part of a participant. A script's commands are:
//
//	T OP; OP...         perform operations in the draft T, such as: t1 DEPOSIT x 5; SCAN prefix limit after
//	T plan OP; OP...    the same, planned as a whole
//	T commit [CLOCK]    check, commit and release; with no clock it is Untimed
//	T release
//	T changes
//	T await NAME        take the locks for Lapse
//	T sign N RESULT
//	clock N             Advance
//	lapse NAME [T]
//	keys, locks         print the committed keys, or the locks
//	reopen              go on in new books, made from Freeze and every draft's Changes
//	view [T...]         make a View at the clock 0, and note these drafts
//	inside T, outside T settle a noted draft
//	read OP; OP...      perform operations in the View
//
// Every slice is as short as can be. A draft whose name starts with "hasty" may not wait. One that is granted its lock goes on by itself.
type desk struct {
	t         *testing.T
	exec      *Executor[string]
	writeSets map[string]*pending
	view      *View
	noted     map[string]*Writes
	out       []string
}

type pending struct {
	WriteSet[string]
	ops   []bus.Op
	reads Reads
	// replayed tells that it has come back from its changes, without its tally.
	replayed bool
}

func TestScripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) func(string) []string {
		return newDesk(t).run
	})
}

func newDesk(t *testing.T) *desk {
	return &desk{t: t, exec: newBooks(), writeSets: map[string]*pending{}}
}

func (k *desk) openWriteSets(yield func(*WriteSet[string]) bool) {
	for _, name := range slices.Sorted(maps.Keys(k.writeSets)) {
		if !yield(&k.writeSets[name].WriteSet) {
			return
		}
	}
}

func (k *desk) say(words ...string) { k.out = append(k.out, strings.Join(words, " ")) }

func (k *desk) number(text string) int64 {
	if text == "max" {
		return math.MaxInt64
	}
	if text == "none" {
		return bus.NoFloor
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
		k.exec.Advance(k.number(rest) * tick)
		k.exec.ExpireIdempotencyKeys(math.MaxInt)
	case "lapse":
		k.lapse(rest)
	case "keys":
		for _, c := range frozen(k.exec) {
			k.say(show(c))
		}
	case "locks":
		for _, r := range k.exec.Ranges() {
			k.say(r.Name+":", strings.Join(r.Owners, " "))
		}
		for _, name := range k.exec.locks.Names() {
			for _, c := range k.exec.locks.Holders(name) {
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
	for locks := k.exec.locks; len(locks.Granted) > 0; {
		name := locks.Granted[0].Owner
		locks.Granted = locks.Granted[1:]
		k.perform(name)
	}
	if r := &k.exec.ranges; len(k.writeSets) == 0 && k.exec.Locked()+len(k.exec.receipts.claimed)+len(r.byPrefix)+r.standIns != 0 {
		k.t.Errorf("after %q no draft is open, but there are locks or claimed keys", command)
	}
	if err := k.exec.CheckInvariants(k.openWriteSets); err != nil {
		k.t.Errorf("after %q: %v", command, err)
	}
	return k.out
}

func (k *desk) open(name string) *pending {
	d := &pending{}
	d.Open(name, !strings.HasPrefix(name, "hasty"))
	k.writeSets[name] = d
	return d
}

func (k *desk) step(name, command string) {
	d := k.writeSets[name]
	if d == nil {
		d = k.open(name)
	}
	switch word, rest, _ := strings.Cut(command, " "); word {
	case "changes":
		for _, c := range k.exec.AppendChanges(nil, &d.WriteSet) {
			k.say(c.Mode.String(), show(c))
		}
		k.say("grows by", strconv.Itoa(k.exec.Growth(&d.WriteSet)))
	case "commit":
		clock := int64(Untimed)
		if rest != "" {
			clock = k.number(rest) * tick
		}
		if err := k.exec.Audit(&d.WriteSet); err != nil && len(d.ops) == 0 && !d.replayed {
			k.t.Errorf("%s: %v", name, err)
		}
		if f := k.exec.Check(&d.WriteSet); f != nil {
			k.say(name+":", f.String())
		} else if wrote, _ := k.exec.Commit(&d.WriteSet, clock); !wrote {
			k.say(name + ": wrote nothing")
		}
		fallthrough
	case "release":
		k.exec.Release(&d.WriteSet)
		delete(k.writeSets, name)
	case "await":
		if blocked := k.exec.LockForExpiry(&d.WriteSet, rest, 0); blocked != nil {
			k.say(name+": waits for", blocked.Name, blocked.Wanted().String())
		}
	case "sign":
		n, result, _ := strings.Cut(rest, " ")
		d.Sign(bus.TxnID{Coord: "c", N: uint64(k.number(n))}, result)
	case "plan":
		d.ops = k.parse(rest)
		k.exec.Plan(&d.WriteSet, d.ops)
		k.perform(name)
	default:
		d.ops = k.parse(command)
		k.perform(name)
	}
}

func (k *desk) lapse(text string) {
	var d *WriteSet[string]
	name, holder, _ := strings.Cut(text, " ")
	if holder != "" {
		d = &k.writeSets[holder].WriteSet
	}
	changes, obstacle := k.exec.Expire(nil, d, name)
	for _, c := range changes {
		k.say(show(c))
	}
	if obstacle != "" {
		k.say(obstacle, "is locked")
	}
}

func (k *desk) parse(text string) (ops []bus.Op) {
	for one := range strings.SplitSeq(text, "; ") {
		one, forUpdate := strings.CutSuffix(one, " FOR UPDATE")
		words := append(strings.Fields(one), "", "", "")
		op := bus.Op{Name: strings.TrimSuffix(words[1], "*"), Text: words[2], ForUpdate: forUpdate}
		for _, v := range bus.Verbs() {
			if v.String() == words[0] {
				op.Verb = v
			}
		}
		spec := op.Verb.Spec()
		if spec.Argument == bus.ArgExpected {
			op.Kind = map[string]bus.ValueKind{"account": bus.Account, "text": bus.Text, "hold": bus.Held}[words[3]]
		} else if spec.Argument != bus.ArgNone && spec.Argument != bus.ArgText && spec.Argument != bus.ArgIgnoredNumber || spec.Result == bus.ResultPage {
			op = op.WithNumber(k.number(words[2]))
			op.Text = words[3]
		}
		switch {
		case op.Verb == bus.Expire:
			op.TTL *= time.Duration(tick)
		case op.Verb == bus.KeepOnce:
			op = kept(op.Name, op.Text, int64(op.TTL)*tick)
		case op.Verb.Reserves():
			spelled[once.HashOf(op.Name)], spelled[once.HashOf(op.Text)] = op.Name, op.Text
		}
		if err := op.Check(); err != nil {
			k.t.Fatalf("%s: %v", one, err)
		}
		ops = append(ops, op)
	}
	return ops
}

// spelled has the words that the scripts' hashes are of.
var spelled = map[once.Hash]string{}

func kept(name, digest string, left int64) bus.Op {
	receipt := once.Record{Key: once.HashOf(name), Digest: once.HashOf(digest)}
	spelled[receipt.Key], spelled[receipt.Digest] = name, digest
	row := receipt.Row(left)
	return bus.Op{Verb: bus.KeepOnce, Name: row.Name, TTL: time.Duration(left), Text: row.Text}
}

func (k *desk) perform(name string) {
	for d := k.writeSets[name]; len(d.ops) > 0; d.ops = d.ops[1:] {
		reads := &d.reads
		r := k.exec.Perform(&d.WriteSet, &d.ops[0], 0, reads)
		for r.Progress == Yielded {
			k.exec.Allow(1)
			r = k.exec.Perform(&d.WriteSet, &d.ops[0], 0, reads)
		}
		switch blocked, f := r.Awaited, r.Failure; {
		case blocked != nil && blocked.Wanted() == 0:
			k.say(name+": cannot have", blocked.Name)
			return
		case blocked != nil:
			k.say(name+": waits for", blocked.Name, blocked.Wanted().String())
			return
		case f != nil:
			k.say(strings.TrimSpace(name + ": " + f.String() + " " + f.Result))
			return
		}
		for _, v := range reads.Values {
			k.say(name+":", showValue(v))
		}
		d.reads = Reads{}
		k.exec.Tally(&d.WriteSet, d.ops[:1])
	}
}

func (k *desk) makeView(writeSets string) {
	k.view, k.noted = k.exec.View(0), map[string]*Writes{}
	for _, name := range strings.Fields(writeSets) {
		k.noted[name] = k.exec.Note(k.view, &k.writeSets[name].WriteSet)
		k.noted[name].Txn.Coord = name
	}
}

func (k *desk) read(text string) {
	for _, op := range k.parse(text) {
		for more := true; more; {
			var reads Reads
			r := k.view.Perform(&op, &reads)
			for r.Progress == Yielded {
				k.exec.Allow(1)
				r = k.view.Perform(&op, &reads)
			}
			for _, b := range r.Awaited {
				k.say(strings.TrimSpace("waits for " + b.Txn.Coord + " " + b.Name))
			}
			if r.Failure != nil {
				k.say(r.Failure.String())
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
	old, writeSets := k.exec, k.writeSets
	k.exec, k.writeSets = newBooks(), map[string]*pending{}
	for _, c := range frozen(old) {
		if err := k.exec.Apply(&c); err != nil {
			k.t.Fatal(err)
		}
	}
	for name, d := range writeSets {
		again, changes := k.open(name), old.AppendChanges(nil, &d.WriteSet)
		again.replayed = true
		for i := range changes {
			if err := k.exec.Restore(&again.WriteSet, &changes[i]); err != nil {
				k.t.Fatal(name, err)
			}
		}
		if diff := cmp.Diff(changes, k.exec.AppendChanges(nil, &again.WriteSet)); diff != "" {
			k.t.Errorf("%s has come back changed:\n%s", name, diff)
		}
	}
}

func frozen(b *Executor[string]) (changes []Change) {
	next := b.Freeze()
	for c, ok := next(); ok; c, ok = next() {
		changes = append(changes, c)
	}
	return changes
}

func show(c Change) string {
	var text string
	switch c.Action {
	case Range:
		return fmt.Sprintf("%q up to %q", c.Name, c.Text)
	case Receipts:
		var lines []string
		_ = eachReceipt(&c, func(r *once.Record, due int64) {
			lines = append(lines, fmt.Sprint("ONCE ", spelled[r.Key], " for ", spelled[r.Digest], " until ", due/tick))
		})
		return strings.Join(lines, "\n")
	case Add, Open:
		return fmt.Sprint(c.Name, " + ", c.Amount, showTerms(bus.Terms{Floor: c.Floor, Held: c.Held}))
	case Put:
		text = " = " + c.Text
	case Hold:
		text = fmt.Sprint(" = ", c.Amount, " on ", c.Text)
	case Remove:
		text = " removed"
	default:
	}
	if c.Due != 0 {
		text += fmt.Sprint(" until ", c.Due/tick)
	}
	return c.Name + text + showTerms(bus.Terms{Left: c.Peak})
}

func showTerms(t bus.Terms) (text string) {
	for _, term := range []struct {
		name string
		n    int64
	}{{" floor ", t.Floor}, {" held ", t.Held}, {" for ", (t.Left + tick - 1) / tick}} {
		if term.n != 0 {
			text += fmt.Sprint(term.name, term.n)
		}
	}
	return text
}

func showValue(v bus.Value) string {
	var rows []string
	for _, r := range v.Rows {
		if receipt, err := once.ParseRecord(r.Name, r.Text); err == nil {
			r.Name, r.Text = spelled[receipt.Key], spelled[receipt.Digest]
		}
		rows = append(rows, r.Name+"="+showValue(r.Value()))
	}
	page := "[" + strings.Join(rows, " ") + "]"
	return [...]string{
		bus.Absent: "absent", bus.Account: fmt.Sprint(v.Amount), bus.Text: v.Text, bus.LastPage: page, bus.Page: page + " and more",
		bus.Total: fmt.Sprint(v.Amount, " in ", v.Count), bus.Held: fmt.Sprint(v.Amount, " on ", v.Text),
	}[v.Kind] + showTerms(v.Terms)
}
