// Package textfile reads text as people save it: in UTF-8, or the encoding that a byte-order mark or the user
// gives, and with any kind of line end. It never guesses. It is the one place where scripts, configs and imports are decoded.
//
// It imports bus and golang.org/x/text.
package textfile

import (
	"bytes"
	"fmt"
	"iter"

	"golang.org/x/text/encoding"

	"github.com/txbus/txbus/bus"
)

// Line is one line, without its end.
type Line struct {
	Number int // from 1
	Text   string
	Err    error // an EncodingError; or it is too long, and Text is empty
}

// Splitter turns bytes into lines as they arrive, in pieces of any size. It holds no more than one
// line's worth of them. Make one with NewSplitter.
type Splitter struct {
	maxLine int
	decoder *decoder

	line    []byte
	tooLong bool
	afterCR bool
	number  int
}

// NewSplitter returns a Splitter for lines of up to maxLine bytes. Named is the encoding of input that has no
// byte-order mark, or nil for UTF-8.
func NewSplitter(maxLine int, named encoding.Encoding) *Splitter {
	return &Splitter{maxLine: maxLine, decoder: newDecoder(named)}
}

// Write takes more input, and appends the lines that it completes.
func (s *Splitter) Write(lines []Line, data []byte) []Line {
	return s.split(lines, s.decoder.decode(data, false))
}

// Close takes the end of input, and appends a last line that has no end.
func (s *Splitter) Close(lines []Line) []Line {
	lines = s.split(lines, s.decoder.decode(nil, true))
	if len(s.line) > 0 || s.tooLong {
		lines = s.endLine(lines)
	}
	return lines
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
		s.tooLong = s.tooLong || len(s.line)+len(piece) > s.maxLine
		if !s.tooLong {
			s.line = append(s.line, piece...)
		}
		s.afterCR = end >= 0 && text[end] == '\r'
		if end < 0 {
			break
		}
		lines, text = s.endLine(lines), text[end+1:]
	}
	return lines
}

func (s *Splitter) endLine(lines []Line) []Line {
	s.number++
	line := Line{Number: s.number, Text: string(s.line), Err: s.decoder.check(s.line)}
	if s.tooLong {
		line = Line{Number: s.number, Err: fmt.Errorf("%w: the line has more than %d bytes", bus.ErrLimit, s.maxLine)}
	}
	s.line, s.tooLong = s.line[:0], false
	return append(lines, line)
}

// Lines is Splitter.All for text that is UTF-8 or has a byte-order mark.
func Lines(text []byte, maxLine int) iter.Seq2[Line, error] {
	return NewSplitter(maxLine, nil).All(text)
}

// All takes the whole input, and yields its lines, each with its Err.
func (s *Splitter) All(text []byte) iter.Seq2[Line, error] {
	const step = 16 << 10
	return func(yield func(Line, error) bool) {
		var lines []Line
		for done := false; !done; {
			n := min(len(text), step)
			lines, text = s.Write(lines[:0], text[:n]), text[n:]
			done = len(text) == 0
			if done {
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
