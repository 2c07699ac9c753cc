package feed

import (
	"github.com/txbus/txbus/bus/threshold"
)

// An account's back pointer is the stream sequence of the last message with a change of it, and each change names the message before.
// So a statement reads at most one message for an entry, and the branch keeps one number for an account.

// BackPointers keeps those of the open accounts. Zero stands for none.
type BackPointers interface {
	BackPointer(name string) uint64
	SetBackPointer(name string, at uint64) (open bool)
}

// backPointers is those of all accounts, open or closed.
type backPointers struct {
	open   BackPointers
	closed closedAccounts
}

func (p *backPointers) get(name string) uint64 {
	at := p.open.BackPointer(name)
	if at == 0 && len(p.closed.byName) > 0 {
		if c := p.closed.byName[name]; c != nil {
			return c.at
		}
	}
	return at
}

func (p *backPointers) set(name string, at uint64) {
	if !p.open.SetBackPointer(name, at) {
		p.closed.put(name, at)
	} else if len(p.closed.byName) > 0 {
		delete(p.closed.byName, name)
	}
}

// closedBytes bounds the back pointers of closed accounts, of which each counts for closedAccountBytes and its name.
var closedBytes = threshold.New("feed.closedBytes", 8<<20, 0, 100)

const closedAccountBytes = 96

// closedAccounts is the back pointers of the accounts that were closed last.
type closedAccounts struct {
	byName       map[string]*closedAccount
	order        []*closedAccount // oldest first; some may have left byName
	bytes, limit int64
}

type closedAccount struct {
	name string
	at   uint64
}

func (all *closedAccounts) put(name string, at uint64) {
	if c := all.byName[name]; c != nil {
		c.at = at
		return
	}
	if at != 0 {
		c := &closedAccount{name, at}
		all.byName[name], all.order = c, append(all.order, c)
		all.bytes += int64(closedAccountBytes + len(name))
		all.trim()
	}
}

func (all *closedAccounts) trim() {
	for all.bytes > all.limit {
		c := all.order[0]
		if all.byName[c.name] == c {
			delete(all.byName, c.name)
		}
		all.order[0], all.order = nil, all.order[1:]
		all.bytes -= int64(closedAccountBytes + len(c.name))
	}
}
