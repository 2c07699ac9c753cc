package store

import (
	"iter"
	"math/bits"

	"github.com/tidwall/btree"

	"github.com/txbus/txbus/bus"
)

// Keys reads the accounts, text values and holds of a Store or of a Frozen.
type Keys struct {
	names        *names
	slots        int // those from here on are later accounts'
	balancePages []balancePage
	order        *btree.BTreeG[Slot]
	values       *btree.Map[string, value]
	clock        int64
	past         bool // so the index may lack accounts that have been closed since
}

func (k *Keys) account(s Slot) Account {
	page, i := k.names.split(s)
	return k.balancePages[page].get(i)
}

func (a Account) row(name string) bus.Row {
	return bus.Row{Name: name, Kind: bus.Account, Amount: a.Balance, Attributes: bus.Attributes{Floor: a.Floor, Held: a.Held}}
}

// Get returns a key. Its Kind is Absent if there is none.
func (k *Keys) Get(name string) bus.Row {
	s, found := k.names.find(name)
	if k.past && (!found || int(s) >= k.slots || k.account(s).Floor == closedFloor) {
		s, found = k.order.Get(k.names.pivot(name))
	}
	if found {
		return k.account(s).row(name)
	}
	return k.Value(name)
}

// Value is Get for a name that is no account's.
func (k *Keys) Value(name string) bus.Row {
	if v, found := k.values.Get(name); found {
		return v.row(name, k.clock)
	}
	return bus.Row{Name: name}
}

// Accounts yields the accounts of a span, in order.
func (k *Keys) Accounts(span Span, reverse bool) iter.Seq2[string, Account] {
	return func(yield func(string, Account) bool) {
		visit := func(s Slot) bool {
			name := string(k.names.name(s))
			return reverse && name == span.To || span.Has(name) && yield(name, k.account(s))
		}
		if reverse {
			k.order.Descend(k.names.pivot(span.To), visit)
		} else {
			k.order.Ascend(k.names.pivot(span.From), visit)
		}
	}
}

// Walk yields the keys of a span, in order.
func (k *Keys) Walk(span Span, reverse bool) iter.Seq[bus.Row] {
	return func(yield func(bus.Row) bool) {
		values := k.values.Iter()
		step, hasValue := values.Next, false
		switch {
		case !reverse:
			hasValue = values.Seek(span.From)
		case values.Seek(span.To):
			step, hasValue = values.Prev, values.Prev()
		default:
			step, hasValue = values.Prev, values.Last()
		}
		// yieldValues yields the values that the walk meets before an account, or with "" all that are left.
		yieldValues := func(account string) bool {
			for ; hasValue && span.Has(values.Key()) && (account == "" || values.Key() < account != reverse); hasValue = step() {
				if v := values.Value(); !yield(v.row(values.Key(), k.clock)) {
					return false
				}
			}
			return true
		}
		for name, a := range k.Accounts(span, reverse) {
			if !yieldValues(name) || !yield(a.row(name)) {
				return
			}
		}
		yieldValues("")
	}
}

// AddUp adds the first accounts of a span that is not empty to total, at most so many. It returns the rest of the span, and how many it took.
func (k *Keys) AddUp(total *Total, span Span, most int) (rest Span, taken int) {
	// Knowing the first slot beyond the span saves the loop from comparing names.
	end := probeSlot
	k.order.Ascend(k.names.pivot(span.To), func(s Slot) bool {
		end = s
		return false
	})
	k.order.Ascend(k.names.pivot(span.From), func(s Slot) bool {
		switch {
		case s == end:
			return false
		case taken == most:
			rest = Span{string(k.names.name(s)), span.To}
			return false
		}
		total.Add(k.account(s))
		taken++
		return true
	})
	return rest, taken
}

// Total is a sum of balances. It has 128 bits, so that only the final sum need fit 64.
type Total struct {
	Count     uint64
	Special   uint64 // how many of those accounts are not Plain
	high, low uint64
}

// Add counts an account.
func (t *Total) Add(a Account) {
	var carry uint64
	t.low, carry = bits.Add64(t.low, uint64(a.Balance), 0)
	t.high += uint64(a.Balance>>63) + carry
	t.Count++
	if !a.Plain() {
		t.Special++
	}
}

// Remove is the reverse of Add.
func (t *Total) Remove(a Account) {
	var borrow uint64
	t.low, borrow = bits.Sub64(t.low, uint64(a.Balance), 0)
	t.high -= uint64(a.Balance>>63) + borrow
	t.Count--
	if !a.Plain() {
		t.Special--
	}
}

// Sum returns the sum, if it fits.
func (t *Total) Sum() (sum int64, fits bool) {
	return int64(t.low), int64(t.high) == int64(t.low)>>63
}
