package branch

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
)

// pageBytes bounds one page of a scan that has a limit on its keys.
const pageBytes = 512 << 10

// perform applies op to the transaction's tentative state, under the locks that lockFor took. It
// returns the operation's failure, or nil.
func (p *participant) perform(t *txn, a *access, op *bus.Op) *bus.Failure {
	var cause bus.Cause
	var detail string
	switch {
	case a.reserved:
		// The reservation covers all the transaction's operations on this key, and none can fail.
	case op.Verb == bus.Scan:
		cause, detail = t.yield(p.scan(t, op))
	case op.Verb == bus.Once:
		cause = p.claimOnce(a, op)
	case op.Verb.Writes():
		cause, detail = p.load(a).write(op)
	default:
		cause, detail = t.read(p.load(a), op)
	}
	if cause == 0 {
		return nil
	}
	f := &bus.Failure{Cause: cause, Branch: p.cfg.Name, Name: op.Name, Detail: detail}
	if op.Verb == bus.Once {
		f.Name, f.Detail = "", "key "+op.Name
	}
	return f
}

// load gives the access the key's committed value, at its first use.
func (p *participant) load(a *access) *access {
	if a.loaded {
		return a
	}
	a.loaded = true
	if a.slot, a.stored = p.store.Accounts.Find(a.claim.Name); a.stored {
		a.kind, a.amount = bus.Account, p.store.Accounts.Balance(a.slot)
	} else if text, ok := p.store.Texts.Get(a.claim.Name); ok {
		a.kind, a.text = bus.Text, text
	}
	return a
}

const (
	isText    = "it is a text value"
	isAccount = "it is an account"
)

func (a *access) write(op *bus.Op) (cause bus.Cause, detail string) {
	switch op.Verb {
	case bus.Set, bus.Delete:
		if a.kind == bus.Account {
			return bus.WrongKind, isAccount
		}
		if a.kind, a.text = bus.Text, op.Text; op.Verb == bus.Delete {
			a.kind, a.text = bus.Absent, ""
		}
	case bus.Create:
		if a.kind != bus.Absent {
			return bus.Unmet, "it exists already"
		}
		a.kind, a.amount = bus.Account, op.Amount
	default:
		sum, ok := add(a.amount, signed(op))
		switch {
		case a.kind == bus.Text:
			return bus.WrongKind, isText
		case a.kind == bus.Absent && op.Verb == bus.Withdraw:
			return bus.NotFound, ""
		case !ok:
			return bus.Overflow, "the balance would not fit 64 bits"
		}
		a.kind, a.amount = bus.Account, sum
	}
	a.dirty = true
	return 0, ""
}

func (t *txn) read(a *access, op *bus.Op) (cause bus.Cause, detail string) {
	switch {
	case op.Verb == bus.ExpectAbsent && a.kind != bus.Absent:
		return bus.Unmet, "it exists"
	case op.Verb == bus.Expect && a.kind == bus.Absent:
		return bus.Unmet, "it does not exist"
	case op.Verb == bus.Expect && a.kind == bus.Text && a.text != op.Text,
		op.Verb == bus.Expect && a.kind == bus.Account && strconv.FormatInt(a.amount, 10) != op.Text:
		return bus.Unmet, "it has another value"
	case !op.Verb.Reads():
		return 0, ""
	case a.kind == bus.Absent && op.Verb != bus.Lookup:
		return bus.NotFound, ""
	case a.kind == bus.Text && op.Verb == bus.Balance:
		return bus.WrongKind, isText
	}
	return t.yield(bus.Value{Kind: a.kind, Amount: a.amount, Text: a.text})
}

func (t *txn) yield(v bus.Value) (cause bus.Cause, detail string) {
	if t.readBytes += v.Size(); t.readBytes > bus.MaxReadBytes {
		t.values = nil // there is no use in sending that much with a refusal
		return bus.TooLarge, "one request may read 16 MiB"
	}
	t.values = append(t.values, v)
	return 0, ""
}

// scan returns a page of committed keys, with the transaction's own writes laid over them.
func (p *participant) scan(t *txn, op *bus.Op) bus.Value {
	limit, size := int(min(op.Amount, math.MaxInt32)), pageBytes
	if limit == 0 {
		limit, size = math.MaxInt32, bus.MaxReadBytes
	}
	var own []*access
	for _, a := range t.keys {
		name := a.claim.Name
		if a.dirty && name > op.Text && strings.HasPrefix(name, op.Name) && !strings.HasPrefix(name, oncePrefix) {
			own = append(own, a)
		}
	}
	// Own deletions can hide committed keys, so look further by as much as they could hide. A page that
	// is not the last is then never empty.
	for _, a := range own {
		if text, ok := p.store.Texts.Get(a.claim.Name); ok && a.kind == bus.Absent {
			size += (&bus.Row{Name: a.claim.Name, Text: text}).Size()
		}
	}
	rows, more := p.store.Range(op.Name, op.Text, limit+len(own), size)
	if len(own) > 0 {
		rows = overlay(t, rows, own, more)
	}
	if len(rows) > limit {
		rows, more = rows[:limit], true
	}
	if more {
		return bus.Value{Kind: bus.Page, Rows: rows}
	}
	return bus.Value{Kind: bus.LastPage, Rows: rows}
}

func overlay(t *txn, rows []bus.Row, own []*access, more bool) []bus.Row {
	last := ""
	if more {
		last = rows[len(rows)-1].Name
	}
	rows = slices.DeleteFunc(rows, func(r bus.Row) bool {
		a := t.lookup(r.Name)
		return a != nil && a.dirty
	})
	for _, a := range own {
		if a.kind != bus.Absent && (!more || a.claim.Name <= last) {
			rows = append(rows, bus.Row{Name: a.claim.Name, Kind: a.kind, Amount: a.amount, Text: a.text})
		}
	}
	slices.SortFunc(rows, func(a, b bus.Row) int { return cmp.Compare(a.Name, b.Name) })
	return rows
}

// signed returns what a deposit or withdrawal adds to its account.
func signed(op *bus.Op) int64 {
	if op.Verb == bus.Withdraw {
		return -op.Amount
	}
	return op.Amount
}

// add returns a+b and true, or the nearest value that fits and false.
func add(a, b int64) (int64, bool) {
	switch sum := a + b; {
	case b > 0 && sum < a:
		return math.MaxInt64, false
	case b < 0 && sum > a:
		return math.MinInt64, false
	default:
		return sum, true
	}
}
