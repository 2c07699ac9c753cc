// Package safe validates and escapes untrusted text, so that it can do no harm in a subject, a header, a reply line or a terminal.
// It imports nothing of this module.
package safe

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	briefBytes    = 48
	maxTokenBytes = 64
	maxReplyBytes = 512
)

// Text returns s if it is printable text on one line, and otherwise s quoted with Go's escapes.
// Users' text passes through it on its way into a header, a reply line or a terminal.
func Text(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return r != '\t' && !Printable(r) }) {
		return s
	}
	return strconv.Quote(s)
}

// JSON returns the same JSON with what is not printable in its strings escaped, for a terminal.
func JSON(data []byte) []byte {
	escaped := make([]byte, 0, len(data))
	for _, r := range string(data) {
		if r < 0x7f || Printable(r) {
			escaped = utf8.AppendRune(escaped, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
	}
	return escaped
}

// Brief quotes the start of s.
func Brief(s string) string {
	if len(s) > briefBytes {
		return strconv.Quote(s[:RuneStart(s, briefBytes)]) + "..."
	}
	return strconv.Quote(s)
}

// RuneStart moves i back to the start of a character.
func RuneStart[S string | []byte](s S, i int) int {
	for limit := i - utf8.UTFMax; i > limit && !utf8.RuneStart(s[i]); {
		i--
	}
	return i
}

// Printable admits the two joiners, which emoji and several scripts need, and no other format or
// control character.
func Printable(r rune) bool { return unicode.IsGraphic(r) || r == '\u200c' || r == '\u200d' }

// Token accepts only what is safe as one token of a subject. An invalid subject closes a NATS
// connection for good, so every name from the bus passes here before it reaches one.
func Token(s string) error {
	bad := strings.ContainsFunc(s, func(r rune) bool {
		return r != '-' && r != '_' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
	})
	if bad || s == "" || len(s) > maxTokenBytes {
		return fmt.Errorf("bad name %s: use 1 to %d letters, digits, - or _", Brief(s), maxTokenBytes)
	}
	return nil
}

// IsRoot reports whether a token is one that a deployment's subjects start with, after its prefix.
func IsRoot(token string) bool { return token == "branch" || token == "coord" || token == "txbus" }

// Reply reports whether a node may publish to a reply subject that a request named. It refuses
// NATS's own APIs and the subjects of any txbus deployment, whatever its prefix, so that nobody can
// aim a node's answer at a branch or a log.
func Reply(subject string) bool {
	if subject == "" || len(subject) > maxReplyBytes || subject[0] == '$' {
		return false
	}
	inbox := subject[0] == '_' // no prefix starts so
	for token := range strings.SplitSeq(subject, ".") {
		if token == "" || token == "*" || token == ">" || (IsRoot(token) && !inbox) {
			return false
		}
	}
	return !strings.ContainsFunc(subject, func(r rune) bool { return r <= ' ' || r == 0x7f })
}
