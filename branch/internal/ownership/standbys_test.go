package ownership

import (
	"testing"

	"github.com/txbus/txbus/bus"
)

func TestAStandbyIsNotLostToItsEarlierWord(t *testing.T) {
	word := func(role bus.Role, log, epoch uint64) *bus.Node {
		return &bus.Node{FencingToken: bus.FencingToken{Log: log, Epoch: epoch}, Role: role, Instance: 7}
	}
	for name, c := range map[string]struct {
		next   *bus.Node
		stands bool
	}{
		"it was the owner before":   {word(bus.Owner, 1, 2), true},
		"it has become owner again": {word(bus.Owner, 1, 4), false},
		"it owns a new log":         {word(bus.Owner, 9, 1), false},
		"it leaves":                 {word(bus.Leaving, 1, 2), false},
	} {
		var f standbys
		f.hear(word(bus.Standby, 1, 2), nil)
		f.hear(c.next, nil)
		if stands := f.best() != nil; stands != c.stands {
			t.Errorf("%s: it counts as a standby: %v", name, stands)
		}
	}
}
