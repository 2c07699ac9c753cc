package console

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/textfile"
)

// Input is a source of lines that can tell what is waiting on it now from what may come later.
type Input interface {
	// Poll returns some of the lines that are waiting, without blocking. More tells that it is worth asking
	// again at once. The error is io.EOF at the end of input.
	Poll() (lines []textfile.Line, more bool, err error)
	// Ready returns a channel that delivers when Poll may have something.
	Ready() <-chan struct{}
}

const (
	chunkBytes = 64 << 10
	// A pipe holds little. After a read that may have emptied a full one, its writer gets a moment to go on.
	fullPipeBytes = 4096
	refillTime    = 50 * time.Millisecond
)

// fileInput reads a file, a pipe or a terminal in its ordinary mode.
type fileInput struct {
	source   *source
	splitter *textfile.Splitter
	wasFull  bool
}

// NewInput returns the Input for a file.
func NewInput(f *os.File, named program.Encoding) Input {
	return &fileInput{source: newSource(f), splitter: textfile.NewSplitter(script.MaxLineBytes, named.Encoding)}
}

func (in *fileInput) Poll() ([]textfile.Line, bool, error) {
	var patience time.Duration
	if in.wasFull {
		patience = refillTime
	}
	data, err := in.source.read(patience)
	in.wasFull = len(data) >= fullPipeBytes
	lines := in.splitter.Write(nil, data)
	if errors.Is(err, io.EOF) {
		lines = in.splitter.Close(lines)
	}
	return lines, len(data) > 0 && err == nil, err
}

func (in *fileInput) Ready() <-chan struct{} { return in.source.ready() }

// NoInput never has a line, and never ends.
type NoInput struct{}

// Poll is part of Input.
func (NoInput) Poll() ([]textfile.Line, bool, error) { return nil, false, nil }

// Ready is part of Input.
func (NoInput) Ready() <-chan struct{} { return nil }
