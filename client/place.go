package client

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

// Place picks one of the branches for an ID, and returns its name in upper case. It is the one for which the SHA-256 of
// BRANCH.id is the greatest, so the order of the list does not matter. It returns "" for an empty list.
//
// Keys do not move, so give it the same branches for as long as the ID's keys live: never those of [Client.Branches].
func Place(id string, branches ...string) (branch string) {
	var greatest [sha256.Size]byte
	for _, name := range branches {
		name = strings.ToUpper(name)
		if sum := sha256.Sum256([]byte(name + "." + id)); bytes.Compare(sum[:], greatest[:]) > 0 {
			branch, greatest = name, sum
		}
	}
	return branch
}

// maxEscaped leaves half of a name for what goes around it.
const maxEscaped = 128

// Escape turns any string into a part of a key's name, of 1 to 128 bytes and with no slash. Different strings give different
// results. Each byte but letters, digits and -._~ of ASCII becomes %XX. If that leaves nothing, or too much, the result is %% and
// the string's SHA-256 in lower-case hexadecimal.
func Escape(s string) string {
	var b []byte
	for i := 0; i < len(s) && len(b) <= maxEscaped; i++ {
		if c := s[i]; 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~", c) >= 0 {
			b = append(b, c)
		} else {
			b = fmt.Appendf(b, "%%%02X", c)
		}
	}
	if len(b) == 0 || len(b) > maxEscaped {
		sum := sha256.Sum256([]byte(s))
		return "%%" + hex.EncodeToString(sum[:])
	}
	return string(b)
}
