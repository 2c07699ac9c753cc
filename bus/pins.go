package bus

import (
	"github.com/txbus/txbus/internal/pack"
	"github.com/txbus/txbus/internal/threshold"
)

// knownPins is the lists of pins that a Decoder has read lately. Between two heartbeats the same few come again and again.
type knownPins struct {
	lists [16]struct {
		encoded string
		pins    []Pin
	}
	oldest, longest int
}

// longestKnown bounds the bytes of a list that is kept.
var longestKnown = threshold.New("bus.longestKnown", 256, 0, 30)

// read is pack.List(r, readPin). The receiver may be nil.
func (k *knownPins) read(r *pack.Reader) []Pin {
	if k == nil {
		return pack.List(r, readPin)
	}
	for i := range k.lists {
		if l := &k.lists[i]; r.Pass(l.encoded) {
			return l.pins
		}
	}
	rest := r.Rest()
	pins := pack.List(r, readPin)
	if size := len(rest) - len(r.Rest()); r.Err() == nil && size <= k.longest {
		k.lists[k.oldest].encoded, k.lists[k.oldest].pins = string(rest[:size]), pins
		k.oldest = (k.oldest + 1) % len(k.lists)
	}
	return pins
}
