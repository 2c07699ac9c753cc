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

// BatchHeader names the atomic batch that an event has been stored in.
const BatchHeader = "Nats-Batch-Id"

// MaxHeaderBytes bounds the lines of an application's headers on one event.
const MaxHeaderBytes = 4 << 10

// statusHeader is where NATS clients put the status of a server's own message. Some take any message that has it for one of those.
const statusHeader = "Status"

// isSpecial reports whether clients, or a server's gateway to MQTT, would act on a header of this name.
func isSpecial(name string) bool {
	return strings.EqualFold(name, statusHeader) || strings.HasPrefix(strings.ToLower(name), "nmqtt-")
}

// serverHeaders is the prefixes of the headers by which a NATS server stores, orders and sources events. Some servers search the
// raw headers for the first occurrence of a name, so another header that contains it would hide the true one.
var serverHeaders = []string{"Nats-Expected-", "Nats-Batch-", IDHeader, "Nats-Stream-Source"}

// Header accepts what an application may put in an event's header.
func Header(name, value string) error {
	if err := KeptHeader(name, value); err != nil {
		return err
	}
	switch {
	case strings.EqualFold(name, statusHeader):
		return fmt.Errorf("bad header name %s: NATS clients would take the event for a message of the server's, and drop it", Brief(name))
	case isSpecial(name):
		return fmt.Errorf("bad header name %s: NATS keeps those that start with Nmqtt- for MQTT", Brief(name))
	case value != strings.TrimFunc(value, isTrimmed):
		return fmt.Errorf("bad value of header %s: NATS clients would drop the white space around it", Brief(name))
	}
	for _, word := range serverHeaders {
		if strings.Contains(name, word) || strings.Contains(value, word) {
			return fmt.Errorf("bad header %s: %s may stand nowhere in it, or NATS could overlook the header of that name", Brief(name), word)
		}
	}
	return nil
}

// isTrimmed includes the byte-order mark, which is white space to JavaScript.
func isTrimmed(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' }

// KeptHeader accepts the headers that an event in a log or a backup may have. It accepts more than Header does, so such a header
// must go through Sanitize before it is sent.
func KeptHeader(name, value string) error {
	badName := strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r) })
	switch lower := strings.ToLower(name); {
	case name == "" || badName:
		return fmt.Errorf("bad header name %s: use letters, digits and -", Brief(name))
	case strings.HasPrefix(lower, "nats-") || strings.HasPrefix(lower, "txbus-"):
		return fmt.Errorf("bad header name %s: those that start with Nats- or Txbus- are reserved", Brief(name))
	case !utf8.ValidString(value) || strings.ContainsFunc(value, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }):
		return fmt.Errorf("bad value of header %s: it must be one line of UTF-8", Brief(name))
	}
	return nil
}

// Sanitize returns a header as it can be sent without harm. One that Header accepts stays as it is.
func Sanitize(name, value string) (string, string) {
	switch {
	case name == IDHeader:
	case isSpecial(name):
		name = "Txbus-" + maskServerHeaders(name)
	default:
		name = maskServerHeaders(name)
	}
	return name, maskServerHeaders(value)
}

// maskServerHeaders changes the case of their first letter, since the servers' search is case-sensitive.
func maskServerHeaders(text string) string {
	for _, word := range serverHeaders {
		if strings.Contains(text, word) {
			text = strings.ReplaceAll(text, word, "n"+word[1:])
		}
	}
	return text
}

// IDStem returns the prefix that the IDs of one transaction's events share, from a text that starts with such an ID, as in a
// backup. The transaction's name cannot serve for that, since plain-text transactions may reuse a name.
func IDStem(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line[:strings.LastIndexByte(line, '.')+1]
}

// CutEvent takes an event's text apart: a line "Name: value" for each header, an empty line, and the payload.
func CutEvent(text string) (headers, payload string, ok bool) {
	payload, ok = strings.CutPrefix(text, "\n")
	if ok {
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
