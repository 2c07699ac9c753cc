package dump

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/script"
)

const (
	example = `{"key":"A.alice","balance":10}`
	// Above floatLimit, a program that holds numbers as floats has rounded some.
	floatLimit = 1 << 53
)

// checkSyntax says where text stops being one JSON value.
func checkSyntax(text []byte) error {
	if json.Valid(text) {
		return nil
	}
	var first json.RawMessage
	dec := json.NewDecoder(bytes.NewReader(text))
	switch err := dec.Decode(&first); {
	case err == nil:
		rest := bytes.TrimLeft(text[dec.InputOffset():], " \t\n")
		return fmt.Errorf("line %d: the file goes on after its JSON ends: put all the entries in one array", lineAt(text, len(text)-len(rest)))
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("line %d: the file is cut short", lineAt(text, len(bytes.TrimRight(text, " \t\n"))))
	}
	at := 0
	if syntax := new(json.SyntaxError); errors.As(json.Unmarshal(text, &first), &syntax) {
		at = safe.RuneStart(text, int(syntax.Offset)-1)
	}
	column := 1 + utf8.RuneCount(text[bytes.LastIndexByte(text[:at], '\n')+1:at])
	found, _ := utf8.DecodeRune(text[at:])
	return fmt.Errorf("line %d: JSON cannot have %q at column %d", lineAt(text, at), found, column)
}

// jsonReader walks text that checkSyntax has passed, so its decoder cannot fail.
type jsonReader struct {
	text   []byte
	dec    *json.Decoder
	remark func(string)

	line, counted int // the line of text[counted]
	warned        bool
}

func readJSON(text []byte, remark func(string)) (entries []Entry, err error) {
	if err := checkSyntax(text); err != nil {
		return nil, err
	}
	r := &jsonReader{text: text, dec: json.NewDecoder(bytes.NewReader(text)), remark: remark, line: 1}
	if first := r.peek(); first != '[' {
		return nil, fmt.Errorf("line %d: the file is %s: write an array of entries, such as [%s]", r.line, describe(first), example)
	}
	r.token() // the [
	for r.dec.More() {
		r.peek()
		e := Entry{Place: Place{Line: r.line}}
		if n := len(entries); n > 0 && entries[n-1].Line == e.Line {
			entries[n-1].Ordinal, e.Ordinal = n, n+1
		}
		if err := r.entry(&e); err != nil {
			return nil, fmt.Errorf("%s: %w", e.Place, err)
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// peek moves line on to the next token, and returns that token's first byte.
func (r *jsonReader) peek() byte {
	next := len(r.text) - len(bytes.TrimLeft(r.text[r.dec.InputOffset():], ",: \t\n"))
	r.line += bytes.Count(r.text[r.counted:next], []byte("\n"))
	r.counted = next
	return r.text[next]
}

func (r *jsonReader) token() json.Token {
	token, _ := r.dec.Token()
	return token
}

// entry reads one object. If a field is to blame for the error, it moves e to that field's line.
func (r *jsonReader) entry(e *Entry) error {
	if first := r.peek(); first != '{' {
		return fmt.Errorf("an entry is %s: write an object, such as %s", describe(first), example)
	}
	var given []string
	r.token() // the {
	for r.dec.More() {
		r.peek()
		name, _ := r.token().(string)
		var value json.RawMessage
		_ = r.dec.Decode(&value)
		field, err := fieldCalled(name)
		switch {
		case err != nil:
		case value[0] == 'n':
			continue // a table's empty cell
		case slices.Contains(given, field):
			err = fmt.Errorf("an entry has its %s twice", field)
		default:
			err = r.set(e, field, value)
		}
		if err != nil {
			e.Line = r.line
			return err
		}
		given = append(given, field)
	}
	r.token() // the }
	return checkFields(e, given)
}

func checkFields(e *Entry, given []string) error {
	has := func(field string) bool { return slices.Contains(given, field) }
	values := slices.DeleteFunc([]string{"balance", "text", "base64", "held"}, func(field string) bool { return !has(field) })
	switch {
	case e.Key == "":
		return errors.New("an entry needs a key")
	case len(values) != 1:
		return errors.New("an entry needs exactly one of balance, text and base64, or else held")
	case has("held") != has("on"):
		return errors.New("a hold needs both held, its amount, and on, its account")
	case has("floor") && !has("balance"):
		return errOnlyAccounts
	case has("expires_in") && has("balance"):
		return errors.New("an account does not expire")
	}
	return (&bus.Op{Verb: bus.Set, Name: "-", Text: string(e.Text)}).Check()
}

func fieldCalled(name string) (string, error) {
	switch field := strings.ToLower(name); field {
	case "key", "balance", "text", "base64", "floor", "held", "on", "expires_in":
		return field, nil
	case "account": // as in a table that was read from CSV
		return "key", nil
	}
	return "", fmt.Errorf("unknown field %s: an entry has key, and one of balance, text and base64; or held and on; perhaps with floor or expires_in", safe.Brief(name))
}

func (r *jsonReader) set(e *Entry, field string, value json.RawMessage) (err error) {
	switch {
	case value[0] == '"':
	case field == "balance" || field == "held":
		e.Balance, err = r.number(field, value)
		return err
	case field == "floor":
		e.Floor, err = r.number(field, value)
		if err != nil || e.Floor > 0 {
			return badFloor(string(value))
		}
		return nil
	}
	text, err := unquote(field, value)
	if err != nil {
		return err
	}
	switch field {
	case "key":
		e.Key, err = canonical(text)
	case "on":
		e.HeldOn, err = canonical(text)
	case "balance", "held":
		e.Balance, err = parseBalance(script.Trim(text))
	case "floor":
		e.Floor, err = parseFloor(script.Trim(text))
	case "expires_in":
		err = e.setExpiry(script.Trim(text))
	case "text":
		e.Text = append([]byte{}, text...)
	case "base64":
		e.Text, err = base64.StdEncoding.DecodeString(text)
		if err != nil {
			return fmt.Errorf("bad base64 %s: use the alphabet with + and /, and pad with =", safe.Brief(text))
		}
	}
	return err
}

func (r *jsonReader) number(field string, value json.RawMessage) (int64, error) {
	if kind := describe(value[0]); kind != "a number" {
		return 0, fmt.Errorf("the %s is %s: write a whole number", field, kind)
	}
	n, err := parseNumber(string(value))
	if (n >= floatLimit || n <= -floatLimit) && bytes.ContainsAny(value, ".eE") && !r.warned {
		r.warned = true
		r.remark(fmt.Sprintf("line %d: %.40s is read as exactly %d, but the program that wrote it may have rounded it", r.line, value, n))
	}
	return n, err
}

// escapes matches each escape of a JSON string, and captures half of a surrogate pair that stands alone.
var escapes = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

func unquote(field string, value json.RawMessage) (text string, err error) {
	if json.Unmarshal(value, &text) != nil {
		return "", fmt.Errorf("the %s is %s: write a string, in quotes", field, describe(value[0]))
	}
	// The decoder puts U+FFFD for what is no character, and reports no error.
	if strings.ContainsRune(text, utf8.RuneError) {
		for _, m := range escapes.FindAllSubmatch(value, -1) {
			if m[1] != nil {
				return "", fmt.Errorf("the %s has %s, which is only half of a character", field, m[1])
			}
		}
	}
	return text, nil
}

// describe names the kind of JSON value that starts with a byte.
func describe(first byte) string {
	switch first {
	case '{':
		return "an object"
	case '[':
		return "an array"
	case '"':
		return "a string"
	case 't', 'f':
		return "true or false"
	case 'n':
		return "null"
	}
	return "a number"
}
