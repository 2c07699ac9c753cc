// Package store holds a branch's committed state: accounts, text values and idempotency keys. Each
// can be frozen cheaply, so that a checkpoint is written while commits go on. It imports only bus.
package store

import (
	"strings"

	"github.com/tidwall/btree"

	"github.com/txbus/txbus/bus"
)

// Store is a branch's committed state. A name is an account or a text value, never both.
type Store struct {
	Accounts *Accounts
	Texts    *btree.Map[string, string]
	Receipts Receipts
}

// New returns an empty Store.
func New() *Store { return &Store{Accounts: NewAccounts(), Texts: &btree.Map[string, string]{}} }

// Len returns the number of keys.
func (s *Store) Len() int { return s.Accounts.Len() + s.Texts.Len() }

// Range returns, in order, the first keys that have the prefix and come after a name. It stops after
// limit keys, or as soon as they count for more than size, and reports whether it stopped early.
func (s *Store) Range(prefix, after string, limit, size int) (rows []bus.Row, more bool) {
	start := max(prefix, after+"\x00")
	texts := s.Texts.Iter()
	hasText := texts.Seek(start)
	add := func(row bus.Row) bool {
		if more = len(rows) == limit || size < 0; !more {
			rows, size = append(rows, row), size-row.Size()
		}
		return !more
	}
	// addTexts adds the text values before an account, or with "" all that are left.
	addTexts := func(before string) bool {
		for ; hasText && strings.HasPrefix(texts.Key(), prefix) && (before == "" || texts.Key() < before); hasText = texts.Next() {
			if !add(bus.Row{Name: texts.Key(), Kind: bus.Text, Text: texts.Value()}) {
				return false
			}
		}
		return true
	}
	for name, balance := range s.Accounts.From(start) {
		if !strings.HasPrefix(name, prefix) {
			break
		}
		if !addTexts(name) || !add(bus.Row{Name: name, Kind: bus.Account, Amount: balance}) {
			return rows, more
		}
	}
	addTexts("")
	return rows, more
}
