// Package dump is `txbus export` and `txbus import`: a cluster's keys as CSV or JSON. It goes through the Go API.
package dump

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/session"
)

// Exported is what an export has done so far.
type Exported struct {
	// Branches is nil until anything has been written.
	Branches []string
	// LeftOut counts the text values that a CSV file has no place for.
	Written, LeftOut int
}

// Export writes the keys of all the cluster's branches from one snapshot, sorted, a page at a time. It writes nothing if a
// branch is down.
func Export(ctx context.Context, c *client.Client, to io.Writer, asJSON bool, progress func(Exported)) (done Exported, err error) {
	out := bufio.NewWriterSize(to, 64<<10)
	err = View(ctx, c, func(tx *client.Tx, branches []string) error {
		head, write, err := chooseForm(ctx, tx, branches, asJSON)
		if err != nil {
			return err
		}
		done.Branches = branches
		_, _ = out.WriteString(head) // an error sticks to out
		for _, branch := range branches {
			for e, err := range tx.Scan(ctx, branch) {
				switch {
				case err != nil:
					return err
				case e.Kind == client.Text && !asJSON:
					done.LeftOut++
					continue
				}
				if _, err := out.Write(write(out.AvailableBuffer(), &e, done.Written == 0)); err != nil {
					return err
				}
				if done.Written++; done.Written%progressKeys == 0 {
					progress(done)
				}
			}
		}
		return nil
	})
	if err != nil {
		return done, err
	}
	_, _ = out.WriteString(pick(asJSON, "\n]\n", ""))
	return done, out.Flush()
}

// progressKeys is how often an export tells how far it is.
const progressKeys = 4096

func pick(first bool, a, b string) string {
	if first {
		return a
	}
	return b
}

// writer appends a key.
type writer func(b []byte, e *client.Entry, first bool) []byte

// chooseForm gives CSV more columns only if an account needs them. It asks for JSON too, since an older coordinator, which would
// leave the floors out, refuses the question.
func chooseForm(ctx context.Context, tx *client.Tx, branches []string, asJSON bool) (head string, write writer, err error) {
	ops := make([]client.Op, len(branches))
	for i, branch := range branches {
		ops[i] = client.Op(session.OpOf(bus.Op{Verb: bus.Census, Branch: branch}))
	}
	counts, err := tx.Do(ctx, ops...)
	switch {
	case errors.Is(err, client.ErrInvalid):
		return "", nil, fmt.Errorf("a coordinator or a branch runs an older txbus (%w)", err)
	case asJSON:
		return "[", writeJSON, err
	case slices.ContainsFunc(counts, func(v client.Value) bool { return v.Sum > 0 }):
		return "account,balance,floor,hold,held,expires_in\n", writeWideCSV, err
	}
	return "account,balance\n", writeCSV, err
}

// appendKey appends a cell that cannot run as a formula. A key starts with a letter, a digit or _, and is quoted if it has a
// character that any spreadsheet would split it at.
func appendKey(b []byte, key string) []byte {
	if strings.ContainsAny(key, `",;|`) {
		key = `"` + strings.ReplaceAll(key, `"`, `""`) + `"`
	}
	return append(b, key...)
}

func writeCSV(b []byte, e *client.Entry, _ bool) []byte {
	return append(strconv.AppendInt(append(appendKey(b, e.Key), ','), e.Balance, 10), '\n')
}

// writeWideCSV leaves a hold's balance empty, so that the column still adds up.
func writeWideCSV(b []byte, e *client.Entry, _ bool) []byte {
	if e.Kind == client.Held {
		return fmt.Appendf(appendKey(append(appendKey(b, e.HeldOn), ",,,"...), e.Key), ",%d,%s\n", e.Held, timeLeft(e))
	}
	return fmt.Appendf(appendKey(b, e.Key), ",%d,%s,,,\n", e.Balance, pick(e.Floor == client.NoFloor, noFloor, strconv.FormatInt(e.Floor, 10)))
}

// timeLeft rounds up to a millisecond, and is empty for a key that never expires.
func timeLeft(e *client.Entry) string {
	left := e.ExpiresIn.Truncate(time.Millisecond)
	if left < e.ExpiresIn {
		left = max(left+time.Millisecond, e.ExpiresIn)
	}
	return pick(left == 0, "", left.String())
}

// object is an Entry in JSON. It has exactly one of the four values.
type object struct {
	Key     string  `json:"key"`
	Balance *int64  `json:"balance,omitempty"`
	Text    *string `json:"text,omitempty"`
	Base64  []byte  `json:"base64,omitempty"` // a text value that is not UTF-8
	Held    int64   `json:"held,omitempty"`

	On        string          `json:"on,omitempty"`
	Floor     json.RawMessage `json:"floor,omitempty"`
	ExpiresIn string          `json:"expires_in,omitempty"`
}

// writeJSON appends an element of the array, on a line of its own.
func writeJSON(b []byte, e *client.Entry, first bool) []byte {
	o := object{Key: e.Key, ExpiresIn: timeLeft(e)}
	if e.Floor != 0 {
		o.Floor = json.RawMessage(pick(e.Floor == client.NoFloor, strconv.Quote(noFloor), strconv.FormatInt(e.Floor, 10)))
	}
	switch {
	case e.Kind == client.Account:
		o.Balance = &e.Balance
	case e.Kind == client.Held:
		o.Held, o.On = e.Held, e.HeldOn
	case utf8.Valid(e.Data):
		o.Text = new(string(e.Data))
	default:
		o.Base64 = e.Data
	}
	line, _ := json.Marshal(o) // this type always marshals
	return append(append(b, pick(first, "\n", ",\n")...), line...)
}
