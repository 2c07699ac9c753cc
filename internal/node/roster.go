package node

import (
	"slices"

	"github.com/txbus/txbus/bus"
)

// FirstMemoryEpoch divides the epochs. A durable branch counts its owners from 1, and one in memory reads its clock.
const FirstMemoryEpoch = 1 << 48

// InMemory reports whether a pin is of a branch in memory.
func InMemory(token bus.FencingToken) bool { return token.Epoch >= FirstMemoryEpoch }

// SameOwner reports whether two pins are of one tenure.
func SameOwner(a, b bus.FencingToken) bool { return a.Epoch == b.Epoch && a.Log == b.Log }

// Decides reports whether a participant's vote counts towards the outcome. Stored votes may name one whose does not: a branch in
// memory that had voted YES before the durable ones were asked. Its pin has no link.
func Decides(token bus.FencingToken) bool { return token.Link != 0 }

// Roster is what a register says of the durable branches. It is never changed in place.
type Roster struct {
	// Members have a log, whether or not anybody serves it.
	Members []string
	// Forgotten are the logs that an operator has given up for good. Only Branch and Log are set.
	Forgotten []bus.FencingToken
	// Strays are the register's subjects that hold a stranger's message, and stand for nothing. They do not travel.
	Strays []string
}

// Lost reports whether a pin is of a forgotten log. One that was stored in log format 1 has no identity, and goes by its name.
func (r *Roster) Lost(token bus.FencingToken) bool {
	return !InMemory(token) && slices.ContainsFunc(r.Forgotten, func(gone bus.FencingToken) bool {
		if token.Log == 0 {
			return gone.Branch == token.Branch && !slices.Contains(r.Members, token.Branch)
		}
		return gone.Branch == token.Branch && gone.Log == token.Log
	})
}

// GivenUp reports whether a log of this identity has been forgotten.
func (r *Roster) GivenUp(log uint64) bool {
	return log != 0 && slices.ContainsFunc(r.Forgotten, func(gone bus.FencingToken) bool { return gone.Log == log })
}

// Tokens returns the roster as it travels: a member has the epoch 1, and a forgotten log none.
func (r *Roster) Tokens() []bus.FencingToken {
	tokens := make([]bus.FencingToken, 0, len(r.Members)+len(r.Forgotten))
	for _, name := range r.Members {
		tokens = append(tokens, bus.FencingToken{Branch: name, Epoch: 1})
	}
	return append(tokens, r.Forgotten...)
}

// RosterOf is the reverse of Pins.
func RosterOf(tokens []bus.FencingToken) (r Roster) {
	for _, token := range tokens {
		switch {
		case token.Branch == "":
		case token.Epoch != 0:
			r.Members = append(r.Members, token.Branch)
		default:
			r.Forgotten = append(r.Forgotten, token)
		}
	}
	return r
}

// Home returns the branch for the events of a transaction that names none: the first of a view, or "".
func Home(view []bus.Node) string {
	if at := slices.IndexFunc(view, func(n bus.Node) bool { return n.Role == bus.Owner }); at >= 0 {
		return view[at].Branch
	}
	return ""
}

// RegisterResult is a reading of the register, or why there is none. Denied tells that the reader may not have one.
type RegisterResult struct {
	Roster Roster
	Err    error
	Denied bool
}
