package store

import (
	"encoding/binary"
	"hash/maphash"
	"slices"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/once"
)

// index finds a row by its key. Go's map would have to repeat the key, and take 25 bytes or more for each. This is open
// addressing, with a byte of the hash beside each place so that a search seldom looks at another's row. It is in many tables,
// so that growing one takes little time.
type index struct {
	seed   maphash.Seed // so that nobody can choose keys that crowd together
	tables []table      // nil until the first key
}

// An index has two to the power of tableBits tables.
var tableBits = threshold.New("store.tableBits", 10, 0)

type table struct {
	cells      []cell
	live, used int32 // used counts the vacated too
}

// cell is a tag and a place.
type cell [5]byte

// The tags that are not of a hash.
const (
	unused = iota
	vacated
)

func (c *cell) place() place { return place(binary.LittleEndian.Uint32(c[1:])) }

func (x *index) locate(key *once.Hash) (t *table, hash uint64) {
	hash = maphash.Bytes(x.seed, key[:])
	return &x.tables[hash&uint64(len(x.tables)-1)], hash
}

func tagOf(hash uint64) byte { return max(byte(hash>>24), vacated+1) }

func (t *table) home(hash uint64) int { return int(hash >> 32 * uint64(len(t.cells)) >> 32) }

func (t *table) next(i int) int {
	if i+1 == len(t.cells) {
		return 0
	}
	return i + 1
}

func (t *table) find(r *records, key *once.Hash, hash uint64) *cell {
	if t.live == 0 {
		return nil
	}
	for i, tag := t.home(hash), tagOf(hash); t.cells[i][0] != unused; i = t.next(i) {
		if c := &t.cells[i]; c[0] == tag && *r.keyAt(c.place()) == *key {
			return c
		}
	}
	return nil
}

func (t *table) put(hash uint64, p place) {
	i := t.home(hash)
	for t.cells[i][0] > vacated {
		i = t.next(i)
	}
	if t.cells[i][0] == unused {
		t.used++
	}
	t.live++
	t.cells[i][0] = tagOf(hash)
	binary.LittleEndian.PutUint32(t.cells[i][1:], uint32(p))
}

func (x *index) find(r *records, key *once.Hash) (place, bool) {
	if x.tables == nil {
		return 0, false
	}
	t, hash := x.locate(key)
	if c := t.find(r, key, hash); c != nil {
		return c.place(), true
	}
	return 0, false
}

// add takes a key that is not there.
func (x *index) add(r *records, key *once.Hash, p place) {
	if x.tables == nil {
		x.seed, x.tables = maphash.MakeSeed(), make([]table, 1<<r.thresholds.Of(tableBits))
	}
	t, hash := x.locate(key)
	// Tables of one size fill up at different loads, from 80% to 90%, or they would all grow at the same time.
	if int(t.used+1)*80 > len(t.cells)*(64+int(hash%8)) {
		x.rebuild(r, t)
	}
	t.put(hash, p)
}

// remove takes a key that is there.
func (x *index) remove(r *records, key *once.Hash) {
	t, hash := x.locate(key)
	t.find(r, key, hash)[0] = vacated
	t.live--
	if int(t.live+1)*4 < len(t.cells) {
		x.rebuild(r, t)
	}
}

// rebuild leaves a table about two thirds full.
func (x *index) rebuild(r *records, t *table) {
	old, cells := t.cells, slices.Grow([]cell(nil), int(t.live)*3/2+3)
	*t = table{cells: cells[:cap(cells)]}
	for i := range old {
		if c := &old[i]; c[0] > vacated {
			_, hash := x.locate(r.keyAt(c.place()))
			t.put(hash, c.place())
		}
	}
}
