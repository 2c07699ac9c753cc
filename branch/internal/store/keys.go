package store

import (
	"iter"
	"math/bits"

	"github.com/tidwall/btree"

	"github.com/txbus/txbus/bus"
)

// Keys reads the accounts and text values of a Store or of a Frozen.
type Keys struct {
	accounts *accounts // for names, and to find slots
	count    int       // the slots from here on are later accounts
	balances [][]int64
	order    *btree.BTreeG[Slot]
	texts    *btree.Map[string, text]
}

func (k *Keys) balance(s Slot) int64 { return k.balances[s/pageSlots][s%pageSlots] }

// Get returns a key. Its Kind is Absent if there is none.
func (k *Keys) Get(name string) bus.Row {
	if _, s, found := k.accounts.locate(name); found && int(s) < k.count {
		return bus.Row{Name: name, Kind: bus.Account, Amount: k.balance(s)}
	}
	if text, found := k.texts.Get(name); found {
		return bus.Row{Name: name, Kind: bus.Text, Text: text.value}
	}
	return bus.Row{Name: name}
}

// Accounts yields the accounts of a span, in order.
func (k *Keys) Accounts(span Span, reverse bool) iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		visit := func(s Slot) bool {
			name := string(k.accounts.name(s))
			return reverse && name == span.To || span.Has(name) && yield(name, k.balance(s))
		}
		if reverse {
			k.order.Descend(k.accounts.pivot(span.To), visit)
		} else {
			k.order.Ascend(k.accounts.pivot(span.From), visit)
		}
	}
}

// Walk yields the keys of a span, in order.
func (k *Keys) Walk(span Span, reverse bool) iter.Seq[bus.Row] {
	return func(yield func(bus.Row) bool) {
		texts := k.texts.Iter()
		step, hasText := texts.Next, false
		switch {
		case !reverse:
			hasText = texts.Seek(span.From)
		case texts.Seek(span.To):
			step, hasText = texts.Prev, texts.Prev()
		default:
			step, hasText = texts.Prev, texts.Last()
		}
		// yieldTexts yields the text values that the walk meets before an account, or with "" all that are left.
		yieldTexts := func(account string) bool {
			for ; hasText && span.Has(texts.Key()) && (account == "" || texts.Key() < account != reverse); hasText = step() {
				if !yield(bus.Row{Name: texts.Key(), Kind: bus.Text, Text: texts.Value().value}) {
					return false
				}
			}
			return true
		}
		for name, balance := range k.Accounts(span, reverse) {
			if !yieldTexts(name) || !yield(bus.Row{Name: name, Kind: bus.Account, Amount: balance}) {
				return
			}
		}
		yieldTexts("")
	}
}

// AddUp adds the first accounts of a span to total, at most so many. It returns the rest of the span, and how many it took.
func (k *Keys) AddUp(total *Total, span Span, most int) (rest Span, taken int) {
	if span.Empty() {
		return span, 0
	}
	// Knowing the first slot beyond the span spares the loop from looking at names.
	end := probeSlot
	k.order.Ascend(k.accounts.pivot(span.To), func(s Slot) bool {
		end = s
		return false
	})
	k.order.Ascend(k.accounts.pivot(span.From), func(s Slot) bool {
		switch {
		case s == end:
			return false
		case taken == most:
			rest = Span{string(k.accounts.name(s)), span.To}
			return false
		}
		total.Add(k.balance(s))
		taken++
		return true
	})
	return rest, taken
}

// Total is a sum of balances. It has 128 bits, so that only the final sum need fit 64.
type Total struct {
	Count     uint64
	high, low uint64
}

// Add counts an account.
func (t *Total) Add(balance int64) {
	var carry uint64
	t.low, carry = bits.Add64(t.low, uint64(balance), 0)
	t.high += uint64(balance>>63) + carry
	t.Count++
}

// Remove is the reverse of Add.
func (t *Total) Remove(balance int64) {
	var borrow uint64
	t.low, borrow = bits.Sub64(t.low, uint64(balance), 0)
	t.high -= uint64(balance>>63) + borrow
	t.Count--
}

// Sum returns the sum, if it fits.
func (t *Total) Sum() (sum int64, fits bool) {
	return int64(t.low), int64(t.high) == int64(t.low)>>63
}
