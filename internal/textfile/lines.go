// Package textfile reads text as people save it: UTF-8 or UTF-16, with or without a byte-order mark,
// and with any kind of line end. It is the one place where scripts, configs and imports are decoded.
package textfile

import (
	"bytes"
	"fmt"
	"iter"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/txbus/txbus/bus"
)

// Line is one line, without its end.
type Line struct {
	Number int // from 1
	Text   string
	Err    error // it is too long, and Text is empty
}

// Splitter turns bytes into lines as they arrive, in pieces of any size. It holds no more than one
// line's worth of them. Make one with NewSplitter.
type Splitter struct {
	maxLine int
	sniffed bool
	decoder transform.Transformer // nil for UTF-8
	raw     []byte                // not yet decoded

	line    []byte
	tooLong bool
	afterCR bool
	number  int
}

// NewSplitter returns a Splitter for lines of up to maxLine bytes.
func NewSplitter(maxLine int) *Splitter { return &Splitter{maxLine: maxLine} }

// Write takes more input, and appends the lines that it completes.
func (s *Splitter) Write(lines []Line, data []byte) []Line {
	return s.split(lines, s.decode(data, false))
}

// Close takes the end of input, and appends a last line that has no end.
func (s *Splitter) Close(lines []Line) []Line {
	lines = s.split(lines, s.decode(nil, true))
	if len(s.line) > 0 || s.tooLong {
		lines = s.endLine(lines)
	}
	return lines
}

func (s *Splitter) decode(data []byte, end bool) []byte {
	if s.sniffed && s.decoder == nil {
		return data
	}
	if s.raw = append(s.raw, data...); !s.sniffed {
		if len(s.raw) < 2 && !end {
			return nil
		}
		if s.sniffed, s.decoder = true, sniff(s.raw); s.decoder == nil {
			return s.raw
		}
	}
	text := make([]byte, 2*len(s.raw)+4)
	// The only errors are for want of input or room: the rest waits for more, and there is room.
	n, used, _ := s.decoder.Transform(text, s.raw, end)
	s.raw = append(s.raw[:0], s.raw[used:]...)
	return text[:n]
}

// sniff knows UTF-16 by its byte-order mark or, since these files start in ASCII, by a zero byte. Any
// mark is left in the text, where it is trimmed like one in the middle of a file.
func sniff(start []byte) transform.Transformer {
	switch {
	case len(start) < 2:
		return nil
	case start[0] == 0xff && start[1] == 0xfe, start[0] != 0 && start[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case start[0] == 0xfe && start[1] == 0xff, start[0] == 0 && start[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	return nil
}

func (s *Splitter) split(lines []Line, text []byte) []Line {
	for len(text) > 0 {
		if s.afterCR && text[0] == '\n' {
			s.afterCR, text = false, text[1:]
			continue
		}
		end := bytes.IndexAny(text, "\r\n")
		piece := text
		if end >= 0 {
			piece = text[:end]
		}
		if s.tooLong = s.tooLong || len(s.line)+len(piece) > s.maxLine; !s.tooLong {
			s.line = append(s.line, piece...)
		}
		if s.afterCR = end >= 0 && text[end] == '\r'; end < 0 {
			break
		}
		lines, text = s.endLine(lines), text[end+1:]
	}
	return lines
}

func (s *Splitter) endLine(lines []Line) []Line {
	s.number++
	line := Line{Number: s.number, Text: string(s.line)}
	if s.tooLong {
		line = Line{Number: s.number, Err: fmt.Errorf("%w: the line has more than %d bytes", bus.ErrLimit, s.maxLine)}
	}
	s.line, s.tooLong = s.line[:0], false
	return append(lines, line)
}

// Lines yields the lines of a whole text, each with its Err.
func Lines(text []byte, maxLine int) iter.Seq2[Line, error] {
	const step = 16 << 10
	return func(yield func(Line, error) bool) {
		s := NewSplitter(maxLine)
		var lines []Line
		for done := false; !done; {
			n := min(len(text), step)
			lines, text = s.Write(lines[:0], text[:n]), text[n:]
			if done = len(text) == 0; done {
				lines = s.Close(lines)
			}
			for _, line := range lines {
				if !yield(line, line.Err) {
					return
				}
			}
		}
	}
}
