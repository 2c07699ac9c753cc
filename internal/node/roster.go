package node

import (
	"slices"

	"github.com/txbus/txbus/bus"
)

// FirstMemoryEpoch divides the epochs. A durable branch counts its terms from 1, and one in memory takes its epoch from the clock.
const FirstMemoryEpoch = 1 << 48

// InMemory reports whether a fencing token is of a branch in memory.
func InMemory(token bus.FencingToken) bool { return token.Epoch >= FirstMemoryEpoch }

// SameOwner reports whether two fencing tokens are of the same term of the same log.
func SameOwner(a, b bus.FencingToken) bool { return a.Epoch == b.Epoch && a.Log == b.Log }

// Decides reports whether a participant's vote counts towards the outcome. A logged vote may name one whose does not: a branch in
// memory that had voted YES before the durable ones were asked. Its token has no link.
func Decides(token bus.FencingToken) bool { return token.Link != 0 }

// Roster is what the register says of the durable branches. It is never changed in place.
type Roster struct {
	// Members have a log, whether or not anybody serves it.
	Members []string
	// Forgotten are the logs that an operator has given up for good. Only Branch and Log are set.
	Forgotten []bus.FencingToken
	// Strays are the register's subjects that hold a message that is not txbus's, and so stand for no branch. Tokens leaves them
	// out.
	Strays []string
}

// Lost reports whether a token is of a forgotten log. A token may have no log identity (see formats.NoIdentity), so its branch's name
// decides.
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

// Tokens returns the roster as a STATUS carries it: a member has the epoch 1, and a forgotten log the epoch 0.
func (r *Roster) Tokens() []bus.FencingToken {
	tokens := make([]bus.FencingToken, 0, len(r.Members)+len(r.Forgotten))
	for _, name := range r.Members {
		tokens = append(tokens, bus.FencingToken{Branch: name, Epoch: 1})
	}
	return append(tokens, r.Forgotten...)
}

// RosterOf is the reverse of Tokens.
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

// EventBranch returns the branch that takes the events of a transaction that names no branch: the first with an owner in the view, or "".
func EventBranch(view []bus.Node) string {
	if at := slices.IndexFunc(view, func(n bus.Node) bool { return n.Role == bus.Owner }); at >= 0 {
		return view[at].Branch
	}
	return ""
}

// RegisterResult is a reading of the register, or why there is none. Denied tells that the reader lacks the permission.
type RegisterResult struct {
	Roster Roster
	Err    error
	Denied bool
}
