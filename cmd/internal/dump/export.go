// Package dump is `txbus export` and `txbus import`: a cluster's keys as CSV or JSON. It uses only the public Go API.
package dump

import (
	"bufio"
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/txbus/txbus/client"
)

// Entry is one key. It is a text value if Text is not nil.
type Entry struct {
	Key     string
	Balance int64
	Text    []byte
	Place   // in the file that it was read from
}

// Export reads the keys of all the cluster's branches in one transaction, sorted. Writers wait meanwhile. It fails, and
// names the branch, if one is down.
func Export(ctx context.Context, c *client.Client) (entries []Entry, branches []string, err error) {
	for {
		known, err := BranchNames(ctx, c)
		if err != nil {
			return nil, nil, err
		}
		// Money may have moved to a branch that has turned up since the last look.
		added := slices.DeleteFunc(known, func(name string) bool { return slices.Contains(branches, name) })
		if len(added) == 0 {
			return entries, branches, nil
		}
		branches = append(branches, added...)
		slices.Sort(branches)
		if err := awaitBranches(ctx, c, branches); err != nil {
			return nil, nil, err
		}
		if entries, err = readCut(ctx, c, branches); err != nil {
			return nil, nil, err
		}
	}
}

func readCut(ctx context.Context, c *client.Client, branches []string) (entries []Entry, err error) {
	prefixes := make([]string, len(branches))
	firsts := make([]client.Op, len(branches))
	for i, name := range branches {
		prefixes[i], firsts[i] = name+".", client.Scan(name, "", 1)
	}
	slices.Sort(prefixes)
	err = c.Update(ctx, func(tx *client.Tx) error {
		// Taking all the locks first means that a wound, if one comes, comes before the reading.
		if _, err := tx.Do(ctx, firsts...); err != nil {
			return err
		}
		entries = entries[:0]
		for _, prefix := range prefixes {
			for e, err := range tx.Scan(ctx, prefix) {
				if err != nil {
					return err
				}
				if entries = append(entries, Entry{Key: e.Key, Balance: e.Balance}); e.Kind == client.Text {
					entries[len(entries)-1].Text = append([]byte{}, e.Data...)
				}
			}
		}
		return nil
	})
	return entries, err
}

// WriteCSV writes the accounts, and returns how many there are. Errors stick to out.
//
// No cell can run as a formula. A key starts with a letter, a digit or _, and is quoted if it has a character that any
// spreadsheet would split it at.
func WriteCSV(out *bufio.Writer, entries []Entry) (written int) {
	_, _ = out.WriteString("account,balance\n")
	for i := range entries {
		if e := &entries[i]; e.Text == nil {
			key := e.Key
			if strings.ContainsAny(key, `",;|`) {
				key = `"` + strings.ReplaceAll(key, `"`, `""`) + `"`
			}
			_, _ = out.WriteString(key + "," + strconv.FormatInt(e.Balance, 10) + "\n")
			written++
		}
	}
	return written
}

// object is an Entry in JSON. It has exactly one of the three values.
type object struct {
	Key     string  `json:"key"`
	Balance *int64  `json:"balance,omitempty"`
	Text    *string `json:"text,omitempty"`
	Base64  []byte  `json:"base64,omitempty"` // a text value that is not UTF-8
}

// WriteJSON writes an array with one entry on each line. Errors stick to out.
func WriteJSON(out *bufio.Writer, entries []Entry) {
	separator := "\n"
	_, _ = out.WriteString("[")
	for i := range entries {
		e := &entries[i]
		o := object{Key: e.Key}
		switch {
		case e.Text == nil:
			o.Balance = &e.Balance
		case utf8.Valid(e.Text):
			o.Text = new(string(e.Text))
		default:
			o.Base64 = e.Text
		}
		line, _ := json.Marshal(o) // this type always marshals
		_, _ = out.WriteString(separator + string(line))
		separator = ",\n"
	}
	_, _ = out.WriteString("\n]\n")
}
