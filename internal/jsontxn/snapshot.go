package jsontxn

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus/safe"
)

// newSnapshot stands in place of a token, to ask for one.
const newSnapshot = "new"

// Token names a snapshot that a coordinator keeps between requests. The zero value names none.
type Token struct {
	Coord string
	N     uint64 // never zero
}

func (t Token) String() string { return strconv.FormatUint(t.N, 16) + "@" + t.Coord }

// Snapshot is a request's use of a snapshot that is kept across requests. The zero value is none.
type Snapshot struct {
	// New asks for the request's own snapshot to be kept. Token is the one that it reads instead.
	New   bool
	Token Token
	// End releases the snapshot that Token names, whatever the request's outcome.
	End bool
}

// String returns the words that the tracer shows before the operations, or "".
func (s Snapshot) String() string {
	switch {
	case s.New:
		return "NEW SNAPSHOT "
	case s.End:
		return "LAST OF SNAPSHOT " + s.Token.String() + " "
	case s.Token != Token{}:
		return "IN SNAPSHOT " + s.Token.String() + " "
	}
	return ""
}

func parseSnapshot(text string) (Snapshot, error) {
	if text == newSnapshot {
		return Snapshot{New: true}, nil
	}
	number, coord, _ := strings.Cut(text, "@")
	n, err := strconv.ParseUint(number, 16, 64)
	if err != nil || n == 0 || safe.Token(coord) != nil {
		return Snapshot{}, fmt.Errorf(`bad snapshot %s: give %q, or the "snapshot" of the reply to that`, safe.Brief(text), newSnapshot)
	}
	return Snapshot{Token: Token{Coord: coord, N: n}}, nil
}

// TokenOf returns the snapshot that any of the requests of one payload read, which is the same for all.
func TokenOf(requests []Request) Token {
	for i := range requests {
		if token := requests[i].Snapshot.Token; token != (Token{}) {
			return token
		}
	}
	return Token{}
}

// checkInBatch allows a batch one kept snapshot at most, since a snapshot lives at one coordinator. It may not begin or end one,
// since a bare reply has no room for a token. Others is the snapshot that the transactions before this one read.
func (s Snapshot) checkInBatch(others Token) error {
	switch {
	case s.New || s.End:
		return errors.New(`a snapshot begins and ends in a request of its own, and not in "each"`)
	case s.Token != Token{} && others != Token{} && s.Token != others:
		return errors.New(`the transactions of "each" may name only one snapshot`)
	}
	return nil
}
