package textfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/txbus/txbus/bus"
)

func asUTF16(text string, bigEndian bool) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = append(b, byte(unit), byte(unit>>8))
		if bigEndian {
			slices.Reverse(b[len(b)-2:])
		}
	}
	return string(b)
}

func inPieces(file string, named encoding.Encoding, size int) (lines []Line) {
	s := NewSplitter(1000, named)
	for piece := range slices.Chunk([]byte(file), size) {
		lines = s.Write(lines, piece)
	}
	return s.Close(lines)
}

var littleEndian = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)

func TestAnyEncodingInAnyPieces(t *testing.T) {
	const text = "one\r\n\r\né 🙂\rlast"
	want := []Line{{1, "one", nil}, {2, "", nil}, {3, "é 🙂", nil}, {4, "last", nil}}
	for name, c := range map[string]struct {
		file  string
		named encoding.Encoding
	}{
		"UTF-8": {text, nil}, "UTF-8 with a mark": {"\ufeff" + text, nil}, "final newline": {text + "\n", nil},
		"UTF-16LE": {asUTF16("\ufeff"+text, false), nil}, "UTF-16BE": {asUTF16("\ufeff"+text, true), nil},
		"UTF-16LE by name": {asUTF16(text, false), littleEndian}, "a mark outranks a name": {"\ufeff" + text, charmap.Windows1251},
	} {
		for _, size := range []int{1, 3, 1000} {
			if lines := inPieces(c.file, c.named, size); !slices.Equal(lines, want) {
				t.Errorf("%s in pieces of %d: %+v", name, size, lines)
			}
		}
	}
}

func TestTextIsWhatItsWriterMeant(t *testing.T) {
	for _, c := range []struct {
		file, want string
		named      encoding.Encoding
	}{
		{"\xc8\xe2\xe0\xed", "Иван", charmap.Windows1251},
		{strings.Repeat("\x80", 100), strings.Repeat("€", 100), charmap.Windows1252},
		{"a \ufffd\x00", "a \ufffd\x00", nil},
		{"\ufeff\ufffd", "\ufffd", nil},
		{"\ufffd", "\ufffd", unicode.UTF8},
	} {
		if text, err := Decode([]byte(c.file), c.named); string(text) != c.want {
			t.Errorf("%q: got %q, %v", c.file, text, err)
		}
		if lines := inPieces(c.file, c.named, 1); !slices.Equal(lines, []Line{{1, c.want, nil}}) {
			t.Errorf("%q in pieces: %+v", c.file, lines)
		}
	}
}

func TestNothingIsGuessed(t *testing.T) {
	for name, c := range map[string]struct {
		file  string
		named encoding.Encoding
		line  int
		want  error
	}{
		"a code page":               {"ok\r\n\xc8\xe2\xe0\xed\n", nil, 2, errNotUTF8},
		"a code page behind a mark": {"\ufeffok\ncaf\xe9", nil, 2, errNotUTF8},
		"UTF-16LE without a mark":   {asUTF16("one\n", false), nil, 1, errZero},
		"UTF-16BE without a mark":   {asUTF16("one\n", true), nil, 1, errZero},
		"UTF-32":                    {"\xff\xfe\x00\x00a\x00\x00\x00", nil, 1, errDamaged},
		"UTF-16 cut short":          {asUTF16("\ufeffok\nab", false) + "c", nil, 2, errDamaged},
		"half of a pair":            {asUTF16("\ufeffok\n", false) + "\x3d\xd8a\x00b\x00", nil, 2, errDamaged},
		"not in the code page":      {"ok\n\x81", charmap.Windows1252, 2, errDamaged},
	} {
		if _, err := Decode([]byte(c.file), c.named); !errors.Is(err, c.want) || !strings.HasPrefix(err.Error(), fmt.Sprintf("line %d: ", c.line)) {
			t.Errorf("%s: %v", name, err)
		}
		lines := inPieces(c.file, c.named, 1)
		if at := slices.IndexFunc(lines, func(l Line) bool { return l.Err != nil }); at != c.line-1 || !errors.Is(lines[at].Err, c.want) {
			t.Errorf("%s in pieces: %+v", name, lines)
		}
	}
}

func TestALongLineIsNotKept(t *testing.T) {
	s := NewSplitter(10, nil)
	for range 1000 {
		s.Write(nil, []byte("0123456789"))
	}
	lines := s.Write(nil, []byte("\nshort\n"))
	if cap(s.line) > 32 || len(lines) != 2 || !errors.Is(lines[0].Err, bus.ErrLimit) || lines[1] != (Line{2, "short", nil}) {
		t.Errorf("got %+v, with room for %d bytes", lines, cap(s.line))
	}
}
