package trace

import (
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
)

// Filter picks events. An event must pass each of the fields that are set.
type Filter struct {
	// Txn is a transaction's ID, or only its start up to the @.
	Txn string
	// Branch is a canonical name. It picks messages from and to that branch, and requests that name it.
	Branch string
	// Key is a canonical key. It picks a transaction's messages from the first that names the key or a prefix of it,
	// so that its votes and its end are seen too.
	Key string

	txns Recent[string, bool]
	refs Recent[bus.Ref, bool]
}

// Match reports whether e passes. It must see every event, in order.
func (f *Filter) Match(e *Event) bool {
	return f.matchKey(e) && f.matchBranch(e) && (f.Txn == "" || e.Txn == f.Txn || strings.HasPrefix(e.Txn, f.Txn+"@"))
}

func (f *Filter) matchBranch(e *Event) bool {
	return f.Branch == "" || e.From == f.Branch || e.To == f.Branch ||
		slices.ContainsFunc(e.Keys, func(key string) bool { return strings.HasPrefix(key, f.Branch+".") })
}

func (f *Filter) matchKey(e *Event) bool {
	if f.Key == "" {
		return true
	}
	_, knownTxn := f.txns.Get(e.Txn)
	_, knownRef := f.refs.Get(e.Ref)
	scanned := slices.ContainsFunc(e.Prefixes, func(prefix string) bool { return strings.HasPrefix(f.Key, prefix) })
	if !knownTxn && !knownRef && !scanned && !slices.Contains(e.Keys, f.Key) {
		return false
	}
	if e.Ref.N != 0 {
		f.refs.Put(e.Ref, true)
	}
	if e.Named() {
		f.txns.Put(e.Txn, true)
	}
	return true
}

// Named reports whether Txn is the transaction's own ID, and not a client's number for a request.
func (e *Event) Named() bool {
	return strings.Contains(e.Txn, "@") || e.Kind == KindText && e.Txn != ""
}
