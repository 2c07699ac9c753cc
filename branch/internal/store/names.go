package store

import (
	"bytes"
	"hash/maphash"

	"github.com/tidwall/btree"

	"github.com/txbus/txbus/bus/threshold"
)

// Slot locates an account until it is closed. Then another may get it.
type Slot uint32

const probeSlot = ^Slot(0)

var (
	// A page has two to the power of pageBits slots.
	pageBits = threshold.New("store.pageBits", 10, 0, 1, 2)
	// hashBits is how much of a name's hash counts. With none, all names clash.
	hashBits = threshold.New("store.hashBits", 64, 0)
)

// paging is how slots are divided among pages.
type paging struct{ bits uint8 }

// split returns a slot's page, and its place there.
func (p paging) split(s Slot) (page int, i Slot) {
	bits := p.bits & 31 // so that the shifts need no check
	return int(s >> bits), s & (1<<bits - 1)
}

// namePage holds the names of consecutive slots. A slot keeps its name for as long as any Frozen has its account, so those read
// them here too.
type namePage struct {
	bytes   []byte
	spans   []struct{ from, to uint32 }
	garbage int // how many of the bytes no slot has any more
}

func (p *namePage) name(i Slot) []byte { return p.bytes[p.spans[i].from:p.spans[i].to] }

func (p *namePage) set(i Slot, name string) {
	p.garbage += len(p.name(i))
	p.spans[i].from, p.spans[i].to = uint32(len(p.bytes)), uint32(len(p.bytes)+len(name))
	p.bytes = append(p.bytes, name...)
	if p.garbage <= len(p.bytes)/2 {
		return
	}
	packed := make([]byte, 0, len(p.bytes)-p.garbage)
	for i := range p.spans {
		from := len(packed)
		packed = append(packed, p.name(Slot(i))...)
		p.spans[i].from, p.spans[i].to = uint32(from), uint32(len(packed))
	}
	p.bytes, p.garbage = packed, 0
}

// names gives accounts their slots, in memory that has almost no pointers for the garbage collector to follow. A hash index
// finds an account; a B-tree, touched only when one is created or closed, orders them.
type names struct {
	paging
	seed    maphash.Seed
	mask    uint64          // of the hash
	index   map[uint64]Slot // by the name's hash
	clashes map[string]Slot // those whose hash was taken
	order   *btree.BTreeG[Slot]
	pages   []namePage
	slots   int    // how many there have ever been
	free    []Slot // those that nothing refers to
	probe   []byte // the name of probeSlot, for searching order
}

func newNames(thresholds threshold.Set) *names {
	n := &names{
		paging: paging{uint8(thresholds.Of(pageBits))}, seed: maphash.MakeSeed(), mask: 1<<thresholds.Of(hashBits) - 1,
		index: map[uint64]Slot{}, clashes: map[string]Slot{},
	}
	less := func(x, y Slot) bool { return bytes.Compare(n.name(x), n.name(y)) < 0 }
	n.order = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	return n
}

func (n *names) name(s Slot) []byte {
	if s == probeSlot {
		return n.probe
	}
	page, i := n.split(s)
	return n.pages[page].name(i)
}

func (n *names) set(s Slot, name string) {
	page, i := n.split(s)
	n.pages[page].set(i, name)
}

// pivot returns a slot that has this name in a search of order, until the next call.
func (n *names) pivot(name string) Slot {
	n.probe = append(n.probe[:0], name...)
	return probeSlot
}

func (n *names) hash(name string) uint64 { return maphash.String(n.seed, name) & n.mask }

func (n *names) find(name string) (s Slot, found bool) {
	s, found = n.index[n.hash(name)]
	if found && string(n.name(s)) == name {
		return s, true
	}
	s, found = n.clashes[name]
	return s, found
}

// add gives a slot to a name that has none.
func (n *names) add(name string) (s Slot) {
	if last := len(n.free) - 1; last >= 0 {
		s, n.free = n.free[last], n.free[:last]
	} else {
		s = Slot(n.slots)
		n.slots++
		if _, i := n.split(s); i == 0 {
			n.pages = append(n.pages, namePage{})
		}
		p := &n.pages[len(n.pages)-1]
		p.spans = append(p.spans, struct{ from, to uint32 }{})
	}
	n.set(s, name)
	hash := n.hash(name)
	if _, taken := n.index[hash]; taken {
		n.clashes[name] = s
	} else {
		n.index[hash] = s
	}
	n.order.Set(s)
	return s
}

// remove takes a name out of the index and the order. Its slot has it until recycle.
func (n *names) remove(name string, s Slot) {
	if _, clashed := n.clashes[name]; clashed {
		delete(n.clashes, name)
	} else {
		delete(n.index, n.hash(name))
	}
	n.order.Delete(s)
}

func (n *names) recycle(s Slot) {
	n.set(s, "")
	n.free = append(n.free, s)
}
