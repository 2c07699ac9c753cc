//go:build unix && !darwin

package console

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// source reads only what the kernel says is there. A goroutine that read ahead could not tell "nothing is
// waiting" from "I have not run yet", and on a busy machine a script would then not go as a whole.
type source struct {
	file   *os.File
	fd     int32
	buffer []byte
	signal chan struct{} // closed when the file is readable; nil if nobody waits
}

func newSource(f *os.File) *source {
	return &source{file: f, fd: int32(f.Fd()), buffer: make([]byte, chunkBytes)}
}

// readable waits up to timeout, or for ever if that is negative. An error counts, for the read to report.
func (s *source) readable(timeout time.Duration) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: s.fd, Events: unix.POLLIN}}, int(timeout.Milliseconds()))
		if !errors.Is(err, unix.EINTR) {
			return n != 0
		}
	}
}

// read returns what arrives within patience. The bytes are valid until the next call.
func (s *source) read(patience time.Duration) ([]byte, error) {
	select {
	case <-s.signal:
		s.signal = nil
	default:
	}
	if !s.readable(patience) {
		return nil, nil
	}
	n, err := s.file.Read(s.buffer)
	return s.buffer[:n], err
}

func (s *source) ready() <-chan struct{} {
	if s.signal == nil {
		signal := make(chan struct{})
		s.signal = signal
		go func() {
			s.readable(-time.Second)
			close(signal)
		}()
	}
	return s.signal
}
