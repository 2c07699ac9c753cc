package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// EncodingError tells that a line is not text in the encoding that it was read in.
type EncodingError string

func (e EncodingError) Error() string { return string(e) }

const (
	errNotUTF8 EncodingError = "it is not UTF-8"
	errDamaged EncodingError = "it is cut short or damaged, or not in the encoding that was named or that a byte-order mark gives"
	errZero    EncodingError = "it has zero bytes, as UTF-16 has, but no byte-order mark"
)

// noCharacter is never part of UTF-8.
const noCharacter = "\xff"

// decoder turns bytes into UTF-8. What is no character stays invalid in its output.
type decoder struct {
	transformer transform.Transformer
	rest        []byte // the start of a character, or of a byte-order mark, whose other bytes are yet to come
	converted   bool   // some input was not UTF-8 as it stood
}

func newDecoder(named encoding.Encoding) *decoder {
	if named == nil || named == unicode.UTF8 {
		named = encoding.Nop
	}
	return &decoder{transformer: unicode.BOMOverride(named.NewDecoder())}
}

// decode converts the next bytes of the input. End tells that they are the last.
func (d *decoder) decode(data []byte, end bool) []byte {
	raw := data
	if len(d.rest) > 0 {
		raw = slices.Concat(d.rest, data)
	}
	text := make([]byte, len(raw)+utf8.UTFMax)
	n, used := 0, 0
	for {
		wrote, read, err := d.transformer.Transform(text[n:], raw[used:], end)
		n, used = n+wrote, used+read
		if !errors.Is(err, transform.ErrShortDst) {
			break // the only other error is for want of input
		}
		text = append(text, make([]byte, len(text))...)
	}
	text, d.rest = text[:n], bytes.Clone(raw[used:])
	// The library silently writes U+FFFD for what it cannot convert. So that character counts as damage, unless the library has
	// left the text as it was.
	if bytes.HasSuffix(raw[:used], text) {
		return text
	}
	d.converted = true
	return bytes.ReplaceAll(text, []byte(string(utf8.RuneError)), []byte(noCharacter))
}

// check returns why a line of the decoder's output is not text, or nil.
func (d *decoder) check(line []byte) error {
	switch zero := bytes.IndexByte(line[:min(len(line), 2)], 0) >= 0; {
	case !zero && utf8.Valid(line):
		return nil
	case d.converted:
		return errDamaged
	case zero:
		return errZero
	default:
		return errNotUTF8
	}
}

// Decode returns a whole file as UTF-8, with \n line ends and no byte-order mark. Named is as for NewSplitter.
func Decode(data []byte, named encoding.Encoding) ([]byte, error) {
	d := newDecoder(named)
	text := d.decode(data, true)
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if err := d.check(line); err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
	}
	return text, nil
}
