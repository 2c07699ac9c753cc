package bus

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/txbus/txbus/bus/safe"
)

const (
	// keptHeaderBytes is the extra room in the headers of a KeepEvent, for the event's ID and its transaction's.
	keptHeaderBytes = 512
	maxMemoBytes    = 1 << 10
	maxEntries      = 1000 // in a page of history
)

// Metadata is what a branch that keeps history records of a transaction besides its own operations.
type Metadata struct {
	Memo   string
	Others []string // the transaction's first few accounts on other branches, as BRANCH.name
}

func checkMemo(text string) error {
	switch {
	case len(text) > maxMemoBytes:
		return fmt.Errorf("%w: a memo has %d bytes, and the limit is 1 KiB", ErrLimit, len(text))
	case !utf8.ValidString(text):
		return errors.New("the memo is not UTF-8")
	}
	return nil
}

// checkEvent checks the subject, headers and payload of a Publish or a KeepEvent.
func checkEvent(o *Op) error {
	if len(o.Name) > MaxNameBytes {
		return fmt.Errorf("%w: an event's subject has %d bytes, and the limit is %d", ErrLimit, len(o.Name), MaxNameBytes)
	}
	if checkName(o.Name) != nil || strings.ContainsAny(o.Name, "*>") || strings.Contains("."+o.Name+".", "..") {
		return fmt.Errorf("bad subject %s: write words with dots between them, such as order.paid, and no wildcard or white space", safe.Brief(o.Name))
	}
	headers, payload, ok := safe.CutEvent(o.Text)
	limit, own, check := safe.MaxHeaderBytes, 0, safe.Header
	if o.Verb == KeepEvent {
		limit, own, check = limit+keptHeaderBytes, 2, safe.KeptHeader
		ok = ok && strings.HasPrefix(headers, safe.IDHeader+": ") && strings.Contains(headers, "\n"+safe.TxnHeader+": ")
	}
	switch {
	case !ok:
		return errors.New("the event is malformed")
	case len(payload) > MaxTextBytes:
		return fmt.Errorf("%w: an event has %d bytes, and the limit is %d KiB", ErrLimit, len(payload), MaxTextBytes>>10)
	case len(headers) > limit:
		return fmt.Errorf("%w: an event's headers may have %d KiB", ErrLimit, safe.MaxHeaderBytes>>10)
	}
	// A KeepEvent has each of txbus's own two headers once, the ID first. Their names are reserved, so only their values are
	// checked.
	for name, value := range safe.Headers(headers) {
		if own > 0 && name == [...]string{safe.TxnHeader, safe.IDHeader}[own-1] && value != "" {
			name = "Kept"
			own--
		}
		if err := check(name, value); err != nil {
			return err
		}
	}
	return nil
}
