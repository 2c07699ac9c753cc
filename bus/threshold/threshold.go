// Package threshold names each size or count at which a state machine takes another code path. A simulated cluster has a dozen
// keys and a few dozen transactions, and would never reach one. So the simulator's seeds shrink them, and every path is taken at
// that scale.
//
// It imports nothing of txbus.
package threshold

import (
	"maps"
	"slices"
	"strings"
)

// Threshold is one size or count. Declare it with New, as a variable of the package that uses it, and read it with Set.Of.
type Threshold struct {
	Name string
	// Usual is its value in production, and Small the values that a seed may give it instead.
	Usual int
	Small []int
}

// declared does not change once the packages are initialized.
var declared = map[string]*Threshold{}

// New declares a threshold under a name of its own, such as "bus.batchBytes".
func New(name string, usual, small int, others ...int) *Threshold {
	if declared[name] != nil {
		panic("two thresholds are named " + name)
	}
	declared[name] = &Threshold{Name: name, Usual: usual, Small: append([]int{small}, others...)}
	return declared[name]
}

// Named returns a threshold, or nil.
func Named(name string) *Threshold { return declared[name] }

// All returns the thresholds of the packages that this program links, in the order of their names.
func All() []*Threshold {
	return slices.SortedFunc(maps.Values(declared), func(a, b *Threshold) int { return strings.Compare(a.Name, b.Name) })
}

// Set is the thresholds that have been shrunk, with their values. It is nil in production.
type Set map[*Threshold]int

// Of returns a threshold's value.
func (s Set) Of(t *Threshold) int {
	if s != nil { // saves the hot paths a call
		if value, shrunk := s[t]; shrunk {
			return value
		}
	}
	return t.Usual
}
