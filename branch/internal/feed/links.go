package feed

import "github.com/txbus/txbus/bus/threshold"

// Each account has a link to the last message with a change of it, and each change names the message before. So a statement
// reads one message for an entry at most, and the branch keeps one number for an account.

// closedBytes bounds the links of closed accounts, of which each counts for closureBytes and its name.
var closedBytes = threshold.New("feed.closedBytes", 8<<20, 0, 100)

const closureBytes = 96

// closed is the links of the accounts that were closed last.
type closed struct {
	byName       map[string]*closure
	order        []*closure // oldest first; some may have left byName
	bytes, limit int64
}

type closure struct {
	name string
	link uint64
}

func (all *closed) put(name string, link uint64) {
	if c := all.byName[name]; c != nil {
		c.link = link
		return
	}
	if link != 0 {
		c := &closure{name, link}
		all.byName[name], all.order = c, append(all.order, c)
		all.bytes += int64(closureBytes + len(name))
		all.trim()
	}
}

func (all *closed) trim() {
	for all.bytes > all.limit {
		c := all.order[0]
		if all.byName[c.name] == c {
			delete(all.byName, c.name)
		}
		all.order[0], all.order = nil, all.order[1:]
		all.bytes -= int64(closureBytes + len(c.name))
	}
}

func (f *Feed) link(name string) uint64 {
	link := f.links.BackPointer(name)
	if link == 0 && len(f.closed.byName) > 0 {
		if c := f.closed.byName[name]; c != nil {
			return c.link
		}
	}
	return link
}

func (f *Feed) setLink(name string, link uint64) {
	if !f.links.SetBackPointer(name, link) {
		f.closed.put(name, link)
	} else if len(f.closed.byName) > 0 {
		delete(f.closed.byName, name)
	}
}
