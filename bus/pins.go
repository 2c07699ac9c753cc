package bus

import (
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
)

// tokenCache is the lists of pins that a Decoder has read lately. Between two heartbeats the same few come again and again.
type tokenCache struct {
	lists [16]struct {
		encoded string
		tokens  []FencingToken
	}
	oldest, longest int
}

// longestKnown bounds the bytes of a list that is kept.
var longestKnown = threshold.New("bus.longestKnown", 256, 0, 30)

// read is pack.List(r, readPin). The receiver may be nil.
func (k *tokenCache) read(r *pack.Reader) []FencingToken {
	if k == nil {
		return pack.List(r, readToken)
	}
	for i := range k.lists {
		if l := &k.lists[i]; r.Pass(l.encoded) {
			return l.tokens
		}
	}
	rest := r.Rest()
	tokens := pack.List(r, readToken)
	if size := len(rest) - len(r.Rest()); r.Err() == nil && size <= k.longest {
		k.lists[k.oldest].encoded, k.lists[k.oldest].tokens = string(rest[:size]), tokens
		k.oldest = (k.oldest + 1) % len(k.lists)
	}
	return tokens
}
