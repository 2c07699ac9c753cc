//go:build !unix || darwin

package console

import (
	"io"
	"os"
	"time"
)

// readTime is how long the reading goroutine gets to show what is waiting.
const readTime = 10 * time.Millisecond

// source reads one chunk ahead, on systems whose poll does not work on every kind of file.
type source struct {
	file    *os.File
	regular bool

	arrived chan struct{} // closed when data and err are set; nil if no read is under way
	data    []byte
	err     error
}

func newSource(f *os.File) *source {
	info, err := f.Stat()
	return &source{file: f, regular: err == nil && info.Mode().IsRegular()}
}

// read returns what arrives within patience.
func (s *source) read(patience time.Duration) ([]byte, error) {
	timeout := time.After(max(patience, readTime))
	if s.regular {
		timeout = nil // all of a file is waiting
	}
	select {
	case <-s.ready():
		s.arrived = nil
		return s.data, s.err
	case <-timeout:
		return nil, nil
	}
}

func (s *source) ready() <-chan struct{} {
	if s.arrived == nil {
		arrived := make(chan struct{})
		s.arrived = arrived
		go func() {
			buffer := make([]byte, chunkBytes)
			n, err := io.ReadAtLeast(s.file, buffer, 1)
			s.data, s.err = buffer[:n], err
			close(arrived)
		}()
	}
	return s.arrived
}
