// Package dump is `txbus export` and `txbus import`: a cluster's keys as CSV or JSON. It uses only the public Go API.
package dump

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/txbus/txbus/client"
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
	write := writeCSV
	if asJSON {
		write = writeJSON
	}
	err = View(ctx, c, func(tx *client.Tx, branches []string) error {
		done.Branches = branches
		_, _ = out.WriteString(pick(asJSON, "[", "account,balance\n")) // an error sticks to out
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

// writeCSV appends an account's row.
//
// No cell can run as a formula. A key starts with a letter, a digit or _, and is quoted if it has a character that any
// spreadsheet would split it at.
func writeCSV(b []byte, e *client.Entry, _ bool) []byte {
	key := e.Key
	if strings.ContainsAny(key, `",;|`) {
		key = `"` + strings.ReplaceAll(key, `"`, `""`) + `"`
	}
	return append(strconv.AppendInt(append(append(b, key...), ','), e.Balance, 10), '\n')
}

// object is an Entry in JSON. It has exactly one of the three values.
type object struct {
	Key     string  `json:"key"`
	Balance *int64  `json:"balance,omitempty"`
	Text    *string `json:"text,omitempty"`
	Base64  []byte  `json:"base64,omitempty"` // a text value that is not UTF-8
}

// writeJSON appends an element of the array, on a line of its own.
func writeJSON(b []byte, e *client.Entry, first bool) []byte {
	o := object{Key: e.Key}
	switch {
	case e.Kind == client.Account:
		o.Balance = &e.Balance
	case utf8.Valid(e.Data):
		o.Text = new(string(e.Data))
	default:
		o.Base64 = e.Data
	}
	line, _ := json.Marshal(o) // this type always marshals
	return append(append(b, pick(first, "\n", ",\n")...), line...)
}
