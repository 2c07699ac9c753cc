package textfile

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/txbus/txbus/bus"
)

func asUTF16(text string, bigEndian bool) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		if b = append(b, byte(unit), byte(unit>>8)); bigEndian {
			slices.Reverse(b[len(b)-2:])
		}
	}
	return string(b)
}

func TestAnyEncodingInAnyPieces(t *testing.T) {
	const text = "one\r\n\r\né 🙂\rlast"
	for name, file := range map[string]string{
		"UTF-8": text, "UTF-8 with a mark": "\ufeff" + text, "final newline": text + "\n",
		"UTF-16LE": asUTF16("\ufeff"+text, false), "UTF-16BE": asUTF16("\ufeff"+text, true),
		"UTF-16LE without a mark": asUTF16(text, false), "UTF-16BE without a mark": asUTF16(text, true),
	} {
		for _, size := range []int{1, 3, 1000} {
			s := NewSplitter(100)
			var lines []Line
			for piece := range slices.Chunk([]byte(file), size) {
				lines = s.Write(lines, piece)
			}
			lines = s.Close(lines)
			lines[0].Text = strings.TrimPrefix(lines[0].Text, "\ufeff")
			if want := []Line{{1, "one", nil}, {2, "", nil}, {3, "é 🙂", nil}, {4, "last", nil}}; !slices.Equal(lines, want) {
				t.Errorf("%s in pieces of %d: %+v", name, size, lines)
			}
		}
	}
}

func TestALongLineIsNotKept(t *testing.T) {
	s := NewSplitter(10)
	for range 1000 {
		s.Write(nil, []byte("0123456789"))
	}
	lines := s.Write(nil, []byte("\nshort\n"))
	if cap(s.line) > 32 || len(lines) != 2 || !errors.Is(lines[0].Err, bus.ErrLimit) || lines[1] != (Line{2, "short", nil}) {
		t.Errorf("got %+v, with room for %d bytes", lines, cap(s.line))
	}
}
