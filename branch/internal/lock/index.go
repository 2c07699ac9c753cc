package lock

import (
	"hash/maphash"

	"github.com/txbus/txbus/bus/threshold"
)

var (
	// firstBuckets must be a power of two.
	firstBuckets = threshold.New("lock.firstBuckets", 64, 1, 4)
	// keepBuckets is how many an empty index may keep.
	keepBuckets = threshold.New("lock.keepBuckets", 16<<10, 1, 4)
)

// index finds the keys that have a holder. Most come and go with one transaction. So they are chained through their own
// memory, and keep their hash: a map would hash and compare the name three times for each.
type index[O comparable] struct {
	seed       maphash.Seed
	buckets    []*key[O] // a power of two of them
	count      int
	thresholds threshold.Set
}

func newIndex[O comparable](thresholds threshold.Set) index[O] {
	return index[O]{seed: maphash.MakeSeed(), buckets: make([]*key[O], thresholds.Of(firstBuckets)), thresholds: thresholds}
}

func (x *index[O]) bucket(hash uint32) **key[O] { return &x.buckets[int(hash)&(len(x.buckets)-1)] }

// search returns a name's key or nil, and its hash.
func (x *index[O]) search(name string) (*key[O], uint32) {
	hash := uint32(maphash.String(x.seed, name))
	k := *x.bucket(hash)
	for k != nil && (k.hash != hash || k.name != name) {
		k = k.chain
	}
	return k, hash
}

func (x *index[O]) find(name string) *key[O] {
	k, _ := x.search(name)
	return k
}

// add takes a key that has its hash, and is not there.
func (x *index[O]) add(k *key[O]) {
	x.count++
	if 2*x.count > len(x.buckets) {
		x.resize(2 * len(x.buckets))
	}
	x.insert(k)
}

func (x *index[O]) insert(k *key[O]) {
	head := x.bucket(k.hash)
	k.chain, *head = *head, k
}

func (x *index[O]) remove(k *key[O]) {
	at := x.bucket(k.hash)
	for *at != k {
		at = &(*at).chain
	}
	*at = k.chain
	x.count--
	if x.count == 0 && len(x.buckets) > x.thresholds.Of(keepBuckets) {
		x.resize(x.thresholds.Of(firstBuckets))
	}
}

func (x *index[O]) resize(buckets int) {
	old := *x
	x.buckets = make([]*key[O], buckets)
	old.each(x.insert)
}

// each visits the keys in no order. Visit may change a key's chain.
func (x *index[O]) each(visit func(*key[O])) {
	for _, next := range x.buckets {
		for next != nil {
			k := next
			next = k.chain
			visit(k)
		}
	}
}
