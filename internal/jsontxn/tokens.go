package jsontxn

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/txbus/txbus/bus/safe"
)

// keptScratch bounds the buffer that a reader keeps between requests.
const keptScratch = 4 << 10

// Repeated names are found by the reader itself, which is cheaper and gives a plainer message.
var repeatsAllowed = jsontext.AllowDuplicateNames(true)

// tokens reads one payload's tokens, each of the kind that its caller expects. The first error sticks, and all reads after it
// give zero.
type tokens struct {
	in      bytes.Buffer
	decoder jsontext.Decoder
	scratch []byte
	member  []byte // the name that more has last stopped after
	err     error
}

func (t *tokens) start(payload []byte) {
	t.in, t.err = *bytes.NewBuffer(payload), nil
	t.decoder.Reset(&t.in, repeatsAllowed)
}

// release drops the payload, and any buffer that has grown large.
func (t *tokens) release() {
	t.start(nil)
	if cap(t.scratch)+cap(t.member) > keptScratch {
		t.scratch, t.member = nil, nil
	}
}

func (t *tokens) fail(err error) {
	if t.err == nil {
		t.err = err
	}
}

// check takes an error of the decoder.
func (t *tokens) check(err error) {
	if err == nil {
		return
	}
	if syntax := new(jsontext.SyntacticError); errors.Is(err, io.ErrUnexpectedEOF) || !errors.As(err, &syntax) {
		t.fail(errors.New("the JSON is cut short"))
	} else {
		t.fail(fmt.Errorf("bad JSON at byte %d: %w", syntax.ByteOffset, syntax.Err))
	}
}

// peek returns the kind of the next token, or zero after an error.
func (t *tokens) peek() jsontext.Kind {
	if t.err != nil {
		return 0
	}
	kind := t.decoder.PeekKind()
	if kind == 0 {
		t.skip()
	}
	return kind
}

func (t *tokens) skip() {
	_, err := t.decoder.ReadToken()
	t.check(err)
}

var kindNames = map[jsontext.Kind]string{'n': "null", 't': "true", 'f': "false", '"': "a string", '0': "a number", '{': "an object", '[': "a list"}

// wrongKind fails for a next token that is not of the wanted kind.
func (t *tokens) wrongKind(what, wanted string) {
	kind := t.peek()
	if t.err == nil {
		t.skip() // reports a syntax error first, if there is one
	}
	t.fail(fmt.Errorf("%s must be %s, and is %s", what, wanted, kindNames[kind]))
}

// open begins an object or a list.
func (t *tokens) open(kind jsontext.Kind, what string) {
	if t.peek() != kind {
		t.wrongKind(what, kindNames[kind])
		return
	}
	t.skip()
}

// ends reports whether an object or a list goes no further, and then reads its end.
func (t *tokens) ends(end jsontext.Kind) bool {
	if t.peek() != end {
		return t.err != nil
	}
	t.skip()
	return true
}

// more reports whether a list goes on, or an object that may have any names, and otherwise ends it. In an object it passes over
// the members that are null, and stops after a name.
func (t *tokens) more(end jsontext.Kind) bool {
	for !t.ends(end) {
		if end == ']' {
			return true
		}
		t.member = append(t.member[:0], t.readName()...)
		if !t.null() {
			return t.err == nil
		}
	}
	return false
}

// name returns the name that more has stopped after.
func (t *tokens) name() []byte { return t.member }

// null reads a null, if that is next. It stands for a member's absence, as Python, Jackson and serde write that.
func (t *tokens) null() bool {
	if t.peek() != 'n' {
		return false
	}
	t.skip()
	return true
}

// end fails unless the payload has been read.
func (t *tokens) end() {
	if t.err != nil {
		return
	}
	if _, err := t.decoder.ReadToken(); !errors.Is(err, io.EOF) {
		t.fail(errors.New("a request is one JSON object, and this goes on after its end"))
	}
}

// scalar returns a string's content, or a number as it is written. It is valid until the next read.
func (t *tokens) scalar() []byte {
	raw, err := t.decoder.ReadValue()
	t.check(err)
	switch {
	case err != nil:
		return nil
	case raw[0] != '"':
		return raw
	case bytes.IndexByte(raw, '\\') < 0:
		return raw[1 : len(raw)-1]
	}
	t.scratch, err = jsontext.AppendUnquote(t.scratch[:0], raw)
	t.check(err)
	return t.scratch
}

// readName reads the name of an object's next member. It is valid until the next read.
func (t *tokens) readName() []byte {
	if t.peek() != '"' {
		t.wrongKind("a name", "a string")
		return nil
	}
	return t.scalar()
}

// object tracks the fields of a JSON object that is being read.
type object struct {
	of string // what it is, for errors
	// Only allowed fields may have a value. Any known field may be null, since the sender may use one struct for several kinds of
	// object.
	allowed, known fieldSet
	named, given   fieldSet // the fields seen so far: all of them, and those that were not null
}

// field reads on to the value of an object's next field that is not null. At the object's end it returns noField.
func (t *tokens) field(o *object) field {
	for !t.ends('}') {
		name := t.readName()
		switch f := fieldsByName[string(name)]; {
		case t.err != nil:
		case !o.known.has(f):
			t.fail(noSuchField(o.of, string(name), o.allowed))
		case o.named.has(f):
			t.fail(fmt.Errorf("%s has %s twice", o.of, f))
		case t.null():
			o.named |= setOf(f)
		case !o.allowed.has(f):
			t.fail(noSuchField(o.of, fieldNames[f], o.allowed))
		default:
			o.named, o.given = o.named|setOf(f), o.given|setOf(f)
			return f
		}
	}
	return noField
}

func (t *tokens) content(f field) []byte {
	if t.peek() != '"' {
		t.wrongKind(f.String(), "a string")
		return nil
	}
	return t.scalar()
}

func (t *tokens) text(f field) string { return string(t.content(f)) }

func (t *tokens) base64(f field) string {
	text := t.content(f)
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil || bytes.ContainsAny(text, "\r\n") {
		t.fail(fmt.Errorf("%s is not standard base64, with its padding and on one line", f))
	}
	return string(data)
}

func (t *tokens) boolean(f field) bool {
	kind := t.peek()
	if kind != 't' && kind != 'f' {
		t.wrongKind(f.String(), "true or false")
		return false
	}
	t.skip()
	return kind == 't'
}

// numeral reads a number or a string. It is valid until the next read.
func (t *tokens) numeral(f field) []byte {
	if kind := t.peek(); kind != '0' && kind != '"' {
		t.wrongKind(f.String(), "a whole number, or one in a string")
		return nil
	}
	return t.scalar()
}

// integer takes no fraction or exponent, not even that of 30.0: its sender holds money in a float, and may have rounded it.
func (t *tokens) integer(f field, text []byte) int64 {
	n, err := strconv.ParseInt(string(text), 10, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		t.fail(fmt.Errorf("bad %s %s: it does not fit 64 bits, whose largest is %d", fieldNames[f], safe.Brief(string(text)), int64(math.MaxInt64)))
	case err != nil || text[0] == '+':
		t.fail(fmt.Errorf("bad %s %s: write a whole number in plain digits, such as 1000", fieldNames[f], safe.Brief(string(text))))
	}
	return n
}
