package bus

import (
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
)

// tokenCache holds the lists of fencing tokens that a Decoder has read lately, which saves an allocation for most messages:
// between two heartbeats the same few lists come again and again.
type tokenCache struct {
	lists [16]struct {
		encoded string
		tokens  []FencingToken
	}
	oldest, maxBytes int
}

// maxCachedBytes bounds the encoded size of a list that is cached.
var maxCachedBytes = threshold.New("bus.maxCachedBytes", 256, 0, 30)

// read returns the same as pack.List(r, readToken), from the cache if it can. A nil cache keeps nothing.
func (c *tokenCache) read(r *pack.Reader) []FencingToken {
	if c == nil {
		return pack.List(r, readToken)
	}
	for i := range c.lists {
		if l := &c.lists[i]; r.Pass(l.encoded) {
			return l.tokens
		}
	}
	rest := r.Rest()
	tokens := pack.List(r, readToken)
	if size := len(rest) - len(r.Rest()); r.Err() == nil && size <= c.maxBytes {
		c.lists[c.oldest].encoded, c.lists[c.oldest].tokens = string(rest[:size]), tokens
		c.oldest = (c.oldest + 1) % len(c.lists)
	}
	return tokens
}
