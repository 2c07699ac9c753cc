package jsontxn

import (
	"encoding/base64"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/txbus/txbus/bus"
)

// appendResult appends the members of a read's result. It gives up once it is past the limit.
func appendResult(b []byte, op *bus.Op, v *bus.Value, limit int) []byte {
	if op.Verb == bus.Lookup {
		b = appendBool(b, "found", v.Kind != bus.Absent)
	}
	switch {
	case op.Verb == bus.Available:
		return appendNumber(b, "available", v.Amount)
	case v.Kind == bus.Total:
		return strconv.AppendUint(appendName(appendNumber(b, "sum", v.Amount), "count"), v.Count, 10)
	case v.Kind == bus.Changes:
		return appendHistory(b, v.Text)
	case v.Kind == bus.ChangePosition:
		return appendPosition(b, v, limit)
	case v.Kind != bus.Page && v.Kind != bus.LastPage:
		return appendKey(b, op.Branch, v)
	}
	b = append(appendName(b, "entries"), '[')
	for i := 0; i < len(v.Rows) && len(b) <= limit; i++ {
		b = appendText(append(separate(b), '{'), "key", op.Branch+"."+v.Rows[i].Name)
		b = append(appendKey(b, op.Branch, new(v.Rows[i].Value())), '}')
	}
	return appendBool(append(b, ']'), "more", v.Kind == bus.Page)
}

// appendKey appends what an account, a text value or a hold has.
func appendKey(b []byte, branch string, v *bus.Value) []byte {
	switch {
	case v.Kind == bus.Account:
		b = appendNumber(appendNumber(b, "balance", v.Amount), "held", v.Held)
	case v.Kind == bus.Held:
		b = appendText(appendNumber(b, "held", v.Amount), "held_on", branch+"."+v.Text)
	case v.Kind != bus.Text:
	case utf8.ValidString(v.Text):
		b = appendText(b, "text", v.Text)
	default:
		b = append(base64.StdEncoding.AppendEncode(append(appendName(b, "base64"), '"'), []byte(v.Text)), '"')
	}
	if v.Floor == bus.NoFloor {
		b = appendText(b, "floor", noFloor)
	} else if v.Floor != 0 {
		b = appendNumber(b, "floor", v.Floor)
	}
	if v.ExpiresIn > 0 {
		b = strconv.AppendInt(appendName(b, "expires_in_ms"), (v.ExpiresIn-1)/int64(time.Millisecond)+1, 10)
	}
	return b
}

// appendHistory appends the members of a page, which its branch has written as an object.
func appendHistory(b []byte, page string) []byte {
	return append(b, strings.TrimSuffix(strings.TrimPrefix(page, "{"), "}")...)
}

func appendPosition(b []byte, v *bus.Value, limit int) []byte {
	b = append(appendName(appendNumber(b, "position", v.NextChange()), "ahead"), '[')
	for run := range v.ChangesAhead() {
		for i := int64(0); i < run.Count && len(b) <= limit; i++ {
			b = appendDecimal(separate(b), run.First+i)
		}
	}
	return append(b, ']')
}

// separate appends a comma, unless an object or a list has just begun.
func separate(b []byte) []byte {
	if last := b[len(b)-1]; last == '{' || last == '[' {
		return b
	}
	return append(b, ',')
}

func appendName(b []byte, name string) []byte {
	return append(append(append(separate(b), '"'), name...), '"', ':')
}

func appendText(b []byte, name, text string) []byte {
	b, _ = jsontext.AppendQuote(appendName(b, name), text) // it replaces what is not UTF-8, and no value comes here with any
	return b
}

func appendBool(b []byte, name string, truth bool) []byte {
	return strconv.AppendBool(appendName(b, name), truth)
}

func appendNumber(b []byte, name string, n int64) []byte {
	return appendDecimal(appendName(b, name), n)
}

// appendDecimal appends a number as a string, since JavaScript rounds those over 53 bits.
func appendDecimal(b []byte, n int64) []byte {
	return append(strconv.AppendInt(append(b, '"'), n, 10), '"')
}
