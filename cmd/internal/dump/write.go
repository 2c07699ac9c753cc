package dump

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/txbus/txbus/client"
)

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
