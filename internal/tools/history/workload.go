package history

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

const (
	wideKeys              = 12
	largeKeys, largeBytes = 5, 60 << 10
)

// Workload makes random transactions on a few keys, so that they collide.
type Workload struct {
	Branches []string
	// Prefix starts every name, idempotency keys included.
	Prefix string
	// Keys is how many accounts each branch has, and how many text values.
	Keys int

	// The chances, from 0 to 1, of a whole transaction, of one with an idempotency key, of a text operation, of
	// a scan, and of an amount near overflow.
	Whole, Once, Text, Scan, Huge float64
	// The chances of a transaction with more than eight keys at one branch, and of one that writes or reads over
	// 256 KiB there. Both have keys of their own.
	Wide, Large float64
	// Spanning is the chance of a transaction that pays into every branch.
	Spanning float64
	// Snapshot is the chance of a transaction that reads a snapshot.
	Snapshot float64
	// Backup is the chance of the operations that list and restore idempotency keys. It is for keys that do not expire
	// meanwhile, on branches that have few.
	Backup float64
	// Ledger is the chance of the operations on floors and holds, and Expire that a hold or a text value gets one of Lives.
	Ledger, Expire float64
	Lives          []time.Duration
	// Closed moves money only from one account to another, so that all of them sum to zero.
	Closed bool
	// Events is the chance of a transaction that publishes. History is that of a memo, a statement or a snapshot's position, and
	// Restore that of the operations which only a restore has a use for.
	Events, History, Restore float64
	// Padding lengthens some text values by this many bytes.
	Padding int
	// Ordered takes exclusive locks in one order, one at a time, so that no deadlock can arise.
	Ordered bool

	serial int
	keyed  []Plan // recent plans with an idempotency key, to be sent again
}

// Plan is a transaction to run.
type Plan struct {
	Ops      bus.Ops
	Whole    bool
	Commit   bool // otherwise it ends in ABORT
	ReadOnly bool
	Data     []byte // what it stores with its idempotency key, unless it is whole
}

// Next returns a new transaction.
func (w *Workload) Next(r *rand.Rand) Plan {
	p := Plan{Whole: r.Float64() < w.Whole && !w.Ordered, Commit: r.IntN(12) != 0}
	if r.Float64() < w.Snapshot {
		p.Ops, p.ReadOnly = w.withPositions(r, w.snapshotReads(r)), true
		return p
	}
	keyed := r.Float64() < w.Once && !w.Ordered && (p.Whole || r.IntN(2) == 0 && w.Large == 0)
	if keyed && len(w.keyed) > 0 && r.IntN(2) == 0 {
		return w.again(r)
	}
	p.Ops = w.ops(r)
	if w.Ordered {
		p.Ops = inOrder(p.Ops)
	}
	p.Ops = w.withEventsAndHistory(r, p.Ops, keyed)
	if keyed {
		w.addKey(r, &p)
		w.keyed = append(w.keyed[max(len(w.keyed)-3, 0):], p)
	}
	return p
}

func (w *Workload) ops(r *rand.Rand) (ops []bus.Op) {
	switch n := r.IntN(6); {
	case w.Closed && n == 2:
		ops = w.Totals()
	case w.Closed:
		ops = w.balanced(r)
	case r.Float64() < w.Ledger/2 && !w.Ordered:
		ops = append(w.balanced(r), w.ledgerOp(r))[r.IntN(2):]
	case r.Float64() < w.Wide:
		ops = w.wide(r)
	case r.Float64() < w.Large:
		ops = w.large(r)
	case r.Float64() < w.Spanning:
		for _, at := range r.Perm(len(w.Branches)) {
			op := w.account(r, bus.Deposit, 1+r.Int64N(25))
			op.Branch = w.Branches[at]
			ops = append(ops, op)
		}
	case n < 2:
		amount := w.amount(r)
		ops = []bus.Op{w.account(r, bus.Withdraw, amount), w.account(r, bus.Deposit, amount)}
	case n == 3 && r.Float64() < w.Scan:
		// A read for update, so that the write which follows finds its lock taken already.
		write := w.anyOp(r)
		if write.Verb.Spec().Target == bus.TargetKey {
			ops = []bus.Op{{Verb: bus.Lookup, Branch: write.Branch, Name: write.Name, ForUpdate: r.IntN(2) == 0}}
		}
		ops = append(ops, write)
	case n == 2:
		for range 2 + r.IntN(3) {
			ops = append(ops, w.read(r))
		}
	default:
		for range 1 + r.IntN(4) {
			ops = append(ops, w.anyOp(r))
		}
	}
	return w.withExpiries(r, ops)
}

// Opening returns a whole transaction that funds about half of the accounts. The rest are left to race for.
func (w *Workload) Opening(r *rand.Rand) Plan {
	p := Plan{Whole: true, Commit: true}
	if w.Ledger > 0 {
		p.Ops = w.opens(r)
	}
	for range 1 + len(w.Branches)*w.Keys {
		if w.Closed {
			break
		}
		p.Ops = append(p.Ops, w.account(r, bus.Deposit, 1+r.Int64N(60)))
	}
	return p
}

// Audit returns a whole transaction that reads every key.
func (w *Workload) Audit() Plan {
	p := Plan{Whole: true, Commit: true}
	for _, branch := range w.Branches {
		read := func(kind string, keys int) {
			for i := range keys {
				p.Ops = append(p.Ops, bus.Op{Verb: bus.Lookup, Branch: branch, Name: w.name(kind, i)})
			}
		}
		read("a", w.Keys)
		read("t", w.Keys)
		if w.Ledger > 0 {
			read("h", w.Keys)
		}
		if w.Wide > 0 {
			read("w", wideKeys)
		}
		if w.Large > 0 {
			read("l", largeKeys)
		}
	}
	return p
}

// Reads returns operations that write nothing. Some fail if their key is missing.
func (w *Workload) Reads(r *rand.Rand) []bus.Op {
	ops := w.Audit().Ops
	r.Shuffle(len(ops), func(i, j int) { ops[i], ops[j] = ops[j], ops[i] })
	ops = ops[:1+r.IntN(len(ops))]
	if last := &ops[len(ops)-1]; r.IntN(2) == 0 {
		last.Verb = []bus.Verb{bus.Get, bus.ExpectAbsent}[r.IntN(2)]
	}
	return ops
}

// snapshotReads mostly reads much of every branch, since it takes two keys to see a transaction in part.
func (w *Workload) snapshotReads(r *rand.Rand) (ops []bus.Op) {
	switch n := r.IntN(4); {
	case n >= 2 && w.Closed:
		ops = w.Totals()
	case n == 0 && w.Large == 0:
		for range 1 + r.IntN(4) {
			ops = append(ops, w.read(r), w.scan(r))
		}
	case n == 1 || w.Large > 0:
		ops = w.Reads(r)
	default:
		for _, at := range r.Perm(len(w.Branches)) {
			verb := []bus.Verb{bus.Scan, bus.ScanReverse, bus.Sum}[r.IntN(3)]
			ops = append(ops, bus.Op{Verb: verb, Branch: w.Branches[at], Name: w.Prefix})
			if r.Float64() < w.Backup {
				ops = append(ops, bus.Op{Verb: bus.ScanOnce, Branch: w.Branches[at]})
			}
		}
	}
	for i := range ops {
		ops[i].ForUpdate = false
	}
	return ops
}

func (w *Workload) name(kind string, n int) string { return w.Prefix + kind + strconv.Itoa(n) }

// wide pays into many accounts, and then comes back to some of them.
func (w *Workload) wide(r *rand.Rand) (ops []bus.Op) {
	branch := w.Branches[r.IntN(len(w.Branches))]
	for _, n := range r.Perm(wideKeys)[r.IntN(3):] {
		ops = append(ops, bus.Op{Verb: bus.Deposit, Branch: branch, Name: w.name("w", n), Amount: 1 + r.Int64N(25)})
	}
	for _, at := range r.Perm(len(ops))[:3] {
		again := ops[at]
		again.Verb = bus.Withdraw
		if r.IntN(2) == 0 {
			again.Verb, again.Amount = bus.Balance, 0
		}
		ops = append(ops, again)
	}
	return append(ops, w.anyOp(r))
}

func (w *Workload) large(r *rand.Rand) (ops []bus.Op) {
	op := bus.Op{Verb: bus.Lookup, Branch: w.Branches[r.IntN(len(w.Branches))]}
	if r.IntN(3) > 0 {
		w.serial++
		op.Verb, op.Text = bus.Set, "v"+strconv.Itoa(w.serial)+strings.Repeat("x", largeBytes)
	}
	for n := range largeKeys {
		op.Name = w.name("l", n)
		ops = append(ops, op)
	}
	return append(ops, w.anyOp(r))
}

func (w *Workload) key(r *rand.Rand, verb bus.Verb, kind string) bus.Op {
	if w.Text > 0 && r.IntN(40) == 0 {
		kind = "t" // also for an account's verb, so that kinds collide
	}
	// The lower numbers are the hot ones.
	n := min(r.IntN(w.Keys), r.IntN(w.Keys))
	return bus.Op{Verb: verb, Branch: w.Branches[r.IntN(len(w.Branches))], Name: w.name(kind, n)}
}

func (w *Workload) account(r *rand.Rand, verb bus.Verb, number int64) bus.Op {
	return w.key(r, verb, "a").WithNumber(number)
}

func (w *Workload) amount(r *rand.Rand) int64 {
	if r.Float64() < w.Huge {
		return math.MaxInt64/(1+r.Int64N(3)) - r.Int64N(100)
	}
	return 1 + r.Int64N(25)
}

func (w *Workload) read(r *rand.Rand) bus.Op {
	var op bus.Op
	switch {
	case r.Float64() < w.Scan && !w.Ordered:
		return w.scan(r)
	case r.Float64() < w.Text:
		op = w.key(r, []bus.Verb{bus.Lookup, bus.Lookup, bus.Get}[r.IntN(3)], "t")
	default:
		op = w.key(r, []bus.Verb{bus.Lookup, bus.Balance}[r.IntN(2)], "a")
		if r.Float64() < w.Ledger {
			op = []bus.Op{w.key(r, bus.Available, "a"), w.key(r, bus.Lookup, "h")}[r.IntN(2)]
		}
	}
	op.ForUpdate = r.IntN(8) == 0
	return op
}

func (w *Workload) scan(r *rand.Rand) bus.Op {
	op := w.key(r, []bus.Verb{bus.Scan, bus.ScanReverse, bus.Sum, bus.Census}[r.IntN(7)/2], []string{"a", "a", "t"}[r.IntN(3)])
	key := op.Name
	op.Name = []string{w.Prefix, w.Prefix + "a", w.Prefix + "t", key}[r.IntN(4)]
	if op.Verb.Spec().Result == bus.ResultPage {
		op.Limit = r.Int64N(3)
		if r.IntN(3) == 0 {
			op.Text = key
		}
	}
	return op
}

func (w *Workload) anyOp(r *rand.Rand) bus.Op {
	switch n := r.IntN(16); {
	case n < 5:
		return w.read(r)
	case n == 5 && r.Float64() < w.Backup:
		op := w.key(r, bus.KeepOnce, "kept")
		row := (&once.Record{Key: once.HashOf(op.Name), Digest: once.HashOf("digest")}).Row(0)
		op.Name, op.TTL, op.Text = row.Name, 24*time.Hour, row.Text
		return op
	case r.Float64() < w.Ledger && !w.Ordered:
		return w.ledgerOp(r)
	case r.Float64() < w.Text:
		return w.textOp(r)
	case n < 11:
		return w.account(r, bus.Deposit, w.amount(r))
	case n < 15:
		return w.account(r, bus.Withdraw, w.amount(r))
	}
	return w.account(r, bus.Create, r.Int64N(3))
}

func (w *Workload) textOp(r *rand.Rand) bus.Op {
	op := w.key(r, []bus.Verb{bus.Set, bus.Set, bus.Set, bus.Set, bus.Delete, bus.Expect, bus.ExpectAbsent}[r.IntN(7)], "t")
	switch op.Verb {
	case bus.Set:
		w.serial++
		op.Text = "v" + strconv.Itoa(w.serial) + strings.Repeat("x", w.Padding*(r.IntN(4)/3))
	case bus.Expect:
		op.Text = "v" + strconv.Itoa(w.serial-r.IntN(2))
		if r.IntN(3) == 0 {
			op = w.account(r, bus.Expect, r.Int64N(int64(bus.Text)+1)) // of any kind, the right one or the wrong one
			op.Text = "0"
		}
	default:
	}
	return op
}

func inOrder(ops []bus.Op) []bus.Op {
	slices.SortStableFunc(ops, func(a, b bus.Op) int { return cmp.Compare(keyOf(&a), keyOf(&b)) })
	for i := range ops {
		ops[i].ForUpdate = !ops[i].Verb.Writes()
	}
	return ops
}
