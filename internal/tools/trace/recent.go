package trace

const recentSize = 1 << 15

// Recent is a map that keeps at least the latest 32,768 keys, and at most twice as many. The zero value is
// empty.
type Recent[K comparable, V any] struct{ newer, older map[K]V }

// Put stores a value.
func (r *Recent[K, V]) Put(key K, value V) {
	if r.newer == nil || len(r.newer) == recentSize {
		r.newer, r.older = map[K]V{}, r.newer
	}
	r.newer[key] = value
}

// Get returns a value.
func (r *Recent[K, V]) Get(key K) (V, bool) {
	if value, ok := r.newer[key]; ok {
		return value, true
	}
	value, ok := r.older[key]
	return value, ok
}
