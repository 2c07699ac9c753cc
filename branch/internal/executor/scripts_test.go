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

func newExecutor() *Executor[string] {
	return New("A", lock.NewTable[string](nil, nil), KeyLimits{Lifetime: 100 * tick, MaxBytes: 1000}, nil)
}

// driver plays the part of a participant. A script's commands are:
//
//	T OP; OP...         perform operations in the write set T, such as: t1 DEPOSIT x 5; SCAN prefix limit after
//	T plan OP; OP...    the same, planned as a whole
//	T commit [CLOCK]    check, commit and release; with no clock it is Untimed
//	T release
//	T changes
//	T await NAME        take the locks for Expire
//	T sign N RESULT
//	clock N             Advance
//	expire NAME [T]
//	keys, locks         print the committed keys, or the locks
//	reopen              go on in a new Executor, made from Freeze and every write set's Changes
//	view [T...]         make a View at the clock 0, and note these write sets
//	include T, exclude T settle a noted write set
//	read OP; OP...      perform operations in the View
//
// Every budget is as small as can be. A write set whose name starts with "nowait" may not wait. One that is granted its lock goes on by itself.
type driver struct {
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
	// replayed tells that it has come back from its changes, without what Audit expects.
	replayed bool
}

func TestScripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) func(string) []string {
		return newDriver(t).run
	})
}

func newDriver(t *testing.T) *driver {
	return &driver{t: t, exec: newExecutor(), writeSets: map[string]*pending{}}
}

func (d *driver) openWriteSets(yield func(*WriteSet[string]) bool) {
	for _, name := range slices.Sorted(maps.Keys(d.writeSets)) {
		if !yield(&d.writeSets[name].WriteSet) {
			return
		}
	}
}

func (d *driver) say(words ...string) { d.out = append(d.out, strings.Join(words, " ")) }

func (d *driver) number(text string) int64 {
	if text == "max" {
		return math.MaxInt64
	}
	if text == "none" {
		return bus.NoFloor
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		d.t.Fatal(err)
	}
	return n
}

func (d *driver) run(command string) []string {
	d.out = nil
	switch first, rest, _ := strings.Cut(command, " "); first {
	case "clock":
		d.exec.Advance(d.number(rest) * tick)
		d.exec.ExpireIdempotencyKeys(math.MaxInt)
	case "expire":
		d.expire(rest)
	case "keys":
		for _, c := range frozen(d.exec) {
			d.say(show(c))
		}
	case "locks":
		for _, r := range d.exec.Ranges() {
			d.say(r.Name+":", strings.Join(r.Owners, " "))
		}
		for _, name := range d.exec.locks.table.Names() {
			for _, c := range d.exec.locks.table.Holders(name) {
				d.say(name+":", c.Owner, c.Held().String())
			}
		}
	case "reopen":
		d.reopen()
	case "view":
		d.makeView(rest)
	case "include", "exclude":
		d.view.Settle(d.noted[rest], first == "include")
	case "read":
		d.read(rest)
	default:
		d.step(first, rest)
	}
	for locks := d.exec.locks.table; len(locks.Granted) > 0; {
		name := locks.Granted[0].Owner
		locks.Granted = locks.Granted[1:]
		d.perform(name)
	}
	if r := &d.exec.locks.ranges; len(d.writeSets) == 0 && d.exec.Locked()+len(d.exec.idempotency.reserved)+len(r.byPrefix)+r.proxies != 0 {
		d.t.Errorf("after %q no write set is open, but there are locks or reserved keys", command)
	}
	if err := d.exec.CheckInvariants(d.openWriteSets, len(d.writeSets)); err != nil {
		d.t.Errorf("after %q: %v", command, err)
	}
	return d.out
}

func (d *driver) open(name string) *pending {
	ws := &pending{}
	ws.Open(name, !strings.HasPrefix(name, "nowait"))
	d.writeSets[name] = ws
	return ws
}

func (d *driver) step(name, command string) {
	ws := d.writeSets[name]
	if ws == nil {
		ws = d.open(name)
	}
	switch word, rest, _ := strings.Cut(command, " "); word {
	case "changes":
		for _, c := range d.exec.AppendChanges(nil, &ws.WriteSet) {
			d.say(c.Mode.String(), show(c))
		}
		d.say("grows by", strconv.Itoa(d.exec.Growth(&ws.WriteSet)))
	case "commit":
		clock := int64(Untimed)
		if rest != "" {
			clock = d.number(rest) * tick
		}
		if err := d.exec.Audit(&ws.WriteSet); err != nil && len(ws.ops) == 0 && !ws.replayed {
			d.t.Errorf("%s: %v", name, err)
		}
		if f := d.exec.Check(&ws.WriteSet); f != nil {
			d.say(name+":", f.String())
		} else if wrote, _ := d.exec.Commit(&ws.WriteSet, clock); !wrote {
			d.say(name + ": wrote nothing")
		}
		fallthrough
	case "release":
		d.exec.Release(&ws.WriteSet)
		delete(d.writeSets, name)
	case "await":
		if blocked := d.exec.LockForExpiry(&ws.WriteSet, rest, 0); blocked != nil {
			d.say(name+": waits for", blocked.Name, blocked.Wanted().String())
		}
	case "sign":
		n, result, _ := strings.Cut(rest, " ")
		ws.Sign(bus.TxnID{Coord: "c", N: uint64(d.number(n))}, result)
	case "plan":
		ws.ops = d.parse(rest)
		d.exec.Plan(&ws.WriteSet, ws.ops)
		d.perform(name)
	default:
		ws.ops = d.parse(command)
		d.perform(name)
	}
}

func (d *driver) expire(text string) {
	var ws *WriteSet[string]
	name, holder, _ := strings.Cut(text, " ")
	if holder != "" {
		ws = &d.writeSets[holder].WriteSet
	}
	changes, obstacle := d.exec.Expire(nil, ws, name)
	for _, c := range changes {
		d.say(show(c))
	}
	if obstacle != "" {
		d.say(obstacle, "is locked")
	}
}

func (d *driver) parse(text string) (ops []bus.Op) {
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
			op = op.WithNumber(d.number(words[2]))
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
			d.t.Fatalf("%s: %v", one, err)
		}
		ops = append(ops, op)
	}
	return ops
}

// spelled has the words that the scripts' hashes are of.
var spelled = map[once.Hash]string{}

func kept(name, digest string, left int64) bus.Op {
	record := once.Record{Key: once.HashOf(name), Digest: once.HashOf(digest)}
	spelled[record.Key], spelled[record.Digest] = name, digest
	row := record.Row(left)
	return bus.Op{Verb: bus.KeepOnce, Name: row.Name, TTL: time.Duration(left), Text: row.Text}
}

func (d *driver) perform(name string) {
	for ws := d.writeSets[name]; len(ws.ops) > 0; ws.ops = ws.ops[1:] {
		reads := &ws.reads
		r := d.exec.Perform(&ws.WriteSet, &ws.ops[0], 0, reads)
		for r.Progress == Yielded {
			d.exec.SetBudget(1)
			r = d.exec.Perform(&ws.WriteSet, &ws.ops[0], 0, reads)
		}
		switch blocked, f := r.Awaited, r.Failure; {
		case blocked != nil && blocked.Wanted() == 0:
			d.say(name+": cannot have", blocked.Name)
			return
		case blocked != nil:
			d.say(name+": waits for", blocked.Name, blocked.Wanted().String())
			return
		case f != nil:
			d.say(strings.TrimSpace(name + ": " + f.String() + " " + f.Result))
			return
		}
		for _, v := range reads.Values {
			d.say(name+":", showValue(v))
		}
		ws.reads = Reads{}
		d.exec.AddExpected(&ws.WriteSet, ws.ops[:1])
	}
}

func (d *driver) makeView(writeSets string) {
	d.view, d.noted = d.exec.View(0), map[string]*Writes{}
	for _, name := range strings.Fields(writeSets) {
		d.noted[name] = d.exec.Note(d.view, &d.writeSets[name].WriteSet)
		d.noted[name].Txn.Coord = name
	}
}

func (d *driver) read(text string) {
	for _, op := range d.parse(text) {
		for more := true; more; {
			var reads Reads
			r := d.view.Perform(&op, &reads)
			for r.Progress == Yielded {
				d.exec.SetBudget(1)
				r = d.view.Perform(&op, &reads)
			}
			for _, e := range r.Awaited {
				d.say(strings.TrimSpace("waits for " + e.Txn.Coord + " " + e.Name))
			}
			if r.Failure != nil {
				d.say(r.Failure.String())
			}
			more = false
			for _, v := range reads.Values {
				d.say(showValue(v))
				more, op.Text = v.Text != "" && v.Kind == bus.Page, v.Text
			}
		}
	}
}

func (d *driver) reopen() {
	old, writeSets := d.exec, d.writeSets
	d.exec, d.writeSets = newExecutor(), map[string]*pending{}
	for _, c := range frozen(old) {
		if err := d.exec.Apply(&c); err != nil {
			d.t.Fatal(err)
		}
	}
	for name, ws := range writeSets {
		again, changes := d.open(name), old.AppendChanges(nil, &ws.WriteSet)
		again.replayed = true
		for i := range changes {
			if err := d.exec.Restore(&again.WriteSet, &changes[i]); err != nil {
				d.t.Fatal(name, err)
			}
		}
		if diff := cmp.Diff(changes, d.exec.AppendChanges(nil, &again.WriteSet)); diff != "" {
			d.t.Errorf("%s has come back changed:\n%s", name, diff)
		}
	}
}

func frozen(e *Executor[string]) (changes []Change) {
	next := e.Freeze()
	for c, ok := next(); ok; c, ok = next() {
		changes = append(changes, c)
	}
	return changes
}

func show(c Change) string {
	var text string
	switch c.Action {
	case LockRange:
		return fmt.Sprintf("%q up to %q", c.Range.From, c.Range.To)
	case KeepRecords:
		var lines []string
		_ = c.Records.Each(func(r *once.Record, due int64) {
			lines = append(lines, fmt.Sprint("ONCE ", spelled[r.Key], " for ", spelled[r.Digest], " until ", due/tick))
		})
		return strings.Join(lines, "\n")
	case Add:
		text = fmt.Sprint(c.Name, " + ", c.Amount, showTerms(bus.Attributes{Held: c.Held}))
		if c.Mode == bus.Escrow {
			text += fmt.Sprint(" reserves -", c.Reservation.Fall, " +", c.Reservation.Rise)
		}
		return text
	case Open:
		return fmt.Sprint(c.Name, " + ", c.Amount, showTerms(bus.Attributes{Floor: c.Floor, Held: c.Held}))
	case Put:
		text = " = " + c.Text
	case PlaceHold:
		text = fmt.Sprint(" = ", c.Hold.Amount, " on ", c.Hold.Account)
	case Remove:
		text = " removed"
	default:
	}
	if c.Due != 0 {
		text += fmt.Sprint(" until ", c.Due/tick)
	}
	return c.Name + text + showTerms(bus.Attributes{ExpiresIn: int64(c.TTL)})
}

func showTerms(t bus.Attributes) (text string) {
	for _, term := range []struct {
		name string
		n    int64
	}{{" floor ", t.Floor}, {" held ", t.Held}, {" for ", (t.ExpiresIn + tick - 1) / tick}} {
		if term.n != 0 {
			text += fmt.Sprint(term.name, term.n)
		}
	}
	return text
}

func showValue(v bus.Value) string {
	var rows []string
	for _, r := range v.Rows {
		if record, err := once.ParseRecord(r.Name, r.Text); err == nil {
			r.Name, r.Text = spelled[record.Key], spelled[record.Digest]
		}
		rows = append(rows, r.Name+"="+showValue(r.Value()))
	}
	page := "[" + strings.Join(rows, " ") + "]"
	return [...]string{
		bus.Absent: "absent", bus.Account: fmt.Sprint(v.Amount), bus.Text: v.Text, bus.LastPage: page, bus.Page: page + " and more",
		bus.Total: fmt.Sprint(v.Amount, " in ", v.Count), bus.Held: fmt.Sprint(v.Amount, " on ", v.Text),
	}[v.Kind] + showTerms(v.Attributes)
}
