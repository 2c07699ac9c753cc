package executor

import (
	"maps"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
)

// Locked returns how many keys and ranges are locked.
func (b *Executor[O]) Locked() int { return b.locks.Locked() + b.ranges.count }

// LockedRange is a range as people see it, such as "room/ (every key)".
type LockedRange[O comparable] struct {
	Name   string
	Owners []O
}

// Ranges returns the ranges that are locked, by prefix. One counts from when its scan begins to wait for the keys in it.
func (b *Executor[O]) Ranges() (list []LockedRange[O]) {
	places := map[string]int{}
	for _, prefix := range slices.Sorted(maps.Keys(b.ranges.byPrefix)) {
		for _, r := range b.ranges.byPrefix[prefix] {
			name := r.String()
			if _, listed := places[name]; !listed {
				places[name] = len(list)
				list = append(list, LockedRange[O]{Name: name})
			}
			list[places[name]].Owners = append(list[places[name]].Owners, r.writeSet.owner)
		}
	}
	return list
}

// LockName returns what people call a draft's lock on a name. If it has that only for a range, it is the range. All the
// parts of one prefix share a name.
func (b *Executor[O]) LockName(d *WriteSet[O], name string) string {
	for r := range b.ranges.covering(name) {
		switch {
		case r.writeSet != d || d.scans.standIn(name) == nil:
		case r.Span == store.Prefixed(r.prefix):
			return r.String()
		default:
			return strings.TrimPrefix(r.prefix+" (some keys)", " ")
		}
	}
	return name
}

func (r *rangeLock[O]) String() string {
	whole, words := store.Prefixed(r.prefix), "every key"
	if name, open := strings.CutSuffix(r.From, "\x00"); open {
		words += " after " + name
	} else if r.From != whole.From {
		words += " from " + name
	}
	if name, closed := strings.CutSuffix(r.To, "\x00"); closed {
		words += " up to " + name
	} else if r.To != whole.To {
		words += " before " + name
	}
	return strings.TrimPrefix(r.prefix+" ("+words+")", " ")
}
