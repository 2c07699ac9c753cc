package lock

import (
	"iter"

	"github.com/tidwall/btree"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// An ordered index that nobody reads is dropped once it has taken as many keys as it had at the last read, and unusedAdds more.
var unusedAdds = threshold.New("lock.unusedAdds", 256, 0)

// ordered is the locked keys in order. It exists only while somebody asks for ranges, so that others do not pay for it.
type ordered[O comparable] struct {
	keys *btree.Map[string, *key[O]]
	// credit is how many more keys are added before it would have been cheaper to build it anew.
	credit int
}

func (o *ordered[O]) add(k *key[O]) {
	o.keys.Set(k.name, k)
	o.credit--
	if o.credit < 0 {
		o.keys = nil
	}
}

// Has reports whether a key has a holder.
func (t *Table[O]) Has(name string) bool { return t.keys.find(name) != nil }

// Mode returns the mode in which a key is held, or zero.
func (t *Table[O]) Mode(name string) bus.Mode {
	if k := t.keys.find(name); k != nil {
		return k.first.held
	}
	return 0
}

// Busy reports whether a new reader of a key would have to queue: a writer holds it, or somebody waits for it.
func (t *Table[O]) Busy(name string) bool {
	k := t.keys.find(name)
	return k != nil && k.busy()
}

func (k *key[O]) busy() bool { return k.contended != 0 || k.first.held != bus.Shared }

// From yields the locked keys in order, from a name on, and whether each is Busy. The table must not change meanwhile.
func (t *Table[O]) From(start string) iter.Seq2[string, bool] {
	return func(yield func(string, bool) bool) {
		o := &t.ordered
		if o.keys == nil {
			o.keys = &btree.Map[string, *key[O]]{}
			t.keys.each(func(k *key[O]) { o.keys.Set(k.name, k) })
		}
		o.credit = t.keys.count + t.keys.thresholds.Of(unusedAdds)
		o.keys.Ascend(start, func(name string, k *key[O]) bool { return yield(name, k.busy()) })
	}
}
