// Package changes is a branch's changes as their readers get them: in JSON, as a line of text, in a page of an account's history,
// and in the answer to a watcher. docs/concepts/history.md describes the same. It imports safe.
package changes

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus/safe"
)

// The kinds of key.
const (
	Account = "account"
	Text    = "text"
	Hold    = "hold"
)

// Change is one element of a message of changes. A branch writes it by hand, for speed.
type Change struct {
	Seq     uint64    `json:"seq,string"`
	Key     string    `json:"key"`
	Kind    string    `json:"kind"`
	Follows uint64    `json:"follows,string,omitempty"`
	Txn     string    `json:"txn"`
	Time    time.Time `json:"time"`
	Deleted bool      `json:"deleted,omitempty"`

	Delta   *int64   `json:"delta,string,omitempty"`
	Balance *int64   `json:"balance,string,omitempty"`
	Floor   int64    `json:"floor,string,omitempty"`
	Held    int64    `json:"held,string,omitempty"`
	HeldOn  string   `json:"held_on,omitempty"`
	Others  []string `json:"others,omitzero"`

	Text    *string   `json:"text,omitempty"`
	Base64  []byte    `json:"base64,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	Memo    string    `json:"memo,omitempty"`
}

// Data returns a text value.
func (c *Change) Data() []byte {
	if c.Text != nil {
		return append([]byte{}, *c.Text...)
	}
	return c.Base64
}

const timeLayout = "2006-01-02T15:04:05.000Z"

// String returns the change as one line that is safe for a terminal.
func (c *Change) String() string {
	b := fmt.Appendf(nil, "%d %s %s %s", c.Seq, c.Time.UTC().Format(timeLayout), safe.Text(c.Txn), safe.Text(c.Key))
	switch {
	case c.Delta != nil && c.Balance != nil:
		b = fmt.Appendf(b, " %+d = %d", *c.Delta, *c.Balance)
		if c.Held != 0 {
			b = fmt.Appendf(b, ", %d held", c.Held)
		}
		if c.Deleted {
			b = append(b, ", closed"...)
		}
	case c.Deleted:
		b = append(b, " deleted"...)
	case c.Kind == Hold:
		b = fmt.Appendf(b, " = %d held on %s", c.Held, safe.Text(c.HeldOn))
	default:
		b = fmt.Appendf(b, " = %q", c.Data())
	}
	if !c.Expires.IsZero() {
		b = c.Expires.UTC().AppendFormat(append(b, ", until "...), timeLayout)
	}
	if len(c.Others) > 0 {
		b = append(b, ", with "+safe.Text(strings.Join(c.Others, " "))...)
	}
	if c.Memo != "" {
		b = fmt.Appendf(b, ", memo %q", c.Memo)
	}
	return string(b)
}

// Page is the Text of a value of the kind bus.Changes. Next is a Cursor, or "" at the end of what is kept.
type Page struct {
	Entries []Change `json:"entries"`
	Next    string   `json:"next,omitempty"`
}

// ReadPage returns what it can read of a page. A branch writes none that is malformed.
func ReadPage(text string) (p Page) {
	_ = json.Unmarshal([]byte(text), &p)
	return p
}

// Cursor is a place in an account's history. The zero value is after the newest change.
type Cursor struct {
	Before uint64 // a change's number
	At     uint64 // the stream sequence of the message to go on in, or zero to begin at the account's newest
}

func (c Cursor) String() string { return fmt.Sprintf("%d-%d", c.Before, c.At) }

// ParseCursor takes what String gives, a change's number, or "".
func ParseCursor(text string) (c Cursor, err error) {
	if text == "" {
		return c, nil
	}
	before, at, hasAt := strings.Cut(text, "-")
	c.Before, err = strconv.ParseUint(before, 10, 64)
	if err == nil && hasAt {
		c.At, err = strconv.ParseUint(at, 10, 64)
	}
	if err != nil || c.Before == 0 {
		return Cursor{}, fmt.Errorf("bad place %s in a history: give the number of a change, or what the page before has said", safe.Brief(text))
	}
	return c, nil
}
