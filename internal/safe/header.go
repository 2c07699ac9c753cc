package safe

import (
	"fmt"
	"iter"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The headers that txbus gives each event.
const (
	IDHeader  = "Nats-Msg-Id"
	TxnHeader = "Txbus-Txn"
)

// MaxHeaderBytes bounds the lines of an application's headers on one event.
const MaxHeaderBytes = 4 << 10

// Header accepts what an application may put in an event's header.
func Header(name, value string) error {
	badName := strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r) })
	switch lower := strings.ToLower(name); {
	case name == "" || badName:
		return fmt.Errorf("bad header name %s: use letters, digits and -", Brief(name))
	case strings.HasPrefix(lower, "nats-") || strings.HasPrefix(lower, "txbus-"):
		return fmt.Errorf("bad header name %s: those that start with Nats- or Txbus- are reserved", Brief(name))
	case !utf8.ValidString(value) || strings.ContainsFunc(value, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }):
		return fmt.Errorf("bad value of header %s: it must be one line of UTF-8", Brief(name))
	case strings.Contains(name+" "+value, "Nats-Expected-"):
		// Some servers look only at the first place where a header's name stands, and would overlook the true condition.
		return fmt.Errorf("bad header %s: Nats-Expected- may stand nowhere in it", Brief(name))
	}
	return nil
}

// CutEvent takes an event's text apart: a line "Name: value" for each header, an empty line, and the payload.
func CutEvent(text string) (headers, payload string, ok bool) {
	if payload, ok = strings.CutPrefix(text, "\n"); ok {
		return "", payload, true
	}
	end := strings.Index(text, "\n\n")
	if end < 0 {
		return "", "", false
	}
	return text[:end+1], text[end+2:], true
}

// Headers yields the names and values in what CutEvent gives.
func Headers(headers string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for line := range strings.Lines(headers) {
			if name, value, _ := strings.Cut(line[:len(line)-1], ": "); !yield(name, value) {
				return
			}
		}
	}
}
