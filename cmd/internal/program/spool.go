package program

import (
	"io"
	"sync"
	"time"
)

const (
	// flushTime is how long a program that ends waits for a reader.
	flushTime = 100 * time.Millisecond
	// pieceBytes is how much a reader must take to show that it still reads.
	pieceBytes = 16 << 10
)

// Spool writes on a goroutine of its own, so that a reader that stops reading does not stop the program. Set its fields before the
// first write.
type Spool struct {
	To io.Writer
	// Backlog is how many bytes may await the reader, besides one write of any size.
	Backlog int
	// Patience is how long the reader may take nothing while a write waits for room. Then writes are dropped, each whole and at
	// once, until the reader has caught up.
	Patience time.Duration
	// Dropped is told then how many they were.
	Dropped func(writes int)

	mu      sync.Mutex
	pending []byte
	dropped int
	// While the goroutine runs, moved is closed at its next step, and idle at its end. Otherwise both are nil.
	moved, idle chan struct{}
}

// Write never fails: a reader that has gone is no reason to stop serving.
func (s *Spool) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for reading := s.Patience > 0; reading && s.full() && s.dropped == 0; {
		moved := s.moved
		s.mu.Unlock()
		reading = await(moved, s.Patience)
		s.mu.Lock()
	}
	if s.full() || s.dropped > 0 {
		s.dropped++
		return len(p), nil
	}
	s.pending = append(s.pending, p...)
	if s.idle == nil {
		s.moved, s.idle = make(chan struct{}), make(chan struct{})
		go s.drain()
	}
	return len(p), nil
}

func (s *Spool) full() bool { return len(s.pending) > s.Backlog }

func (s *Spool) drain() {
	for s.step() {
	}
}

// step writes a piece, or else tells of what was dropped. It reports false if there is nothing to do.
func (s *Spool) step() bool {
	s.mu.Lock()
	close(s.moved)
	s.moved = make(chan struct{})
	piece, dropped := s.pending[:min(len(s.pending), pieceBytes)], 0
	s.pending = s.pending[len(piece):]
	if len(piece) == 0 {
		dropped, s.dropped, s.pending = s.dropped, 0, nil
	}
	if len(piece)+dropped == 0 {
		close(s.idle)
		s.moved, s.idle = nil, nil
	}
	s.mu.Unlock()
	switch {
	case len(piece) > 0:
		_, _ = s.To.Write(piece)
	case dropped > 0:
		s.Dropped(dropped)
	default:
		return false
	}
	return true
}

// Flush gives what is pending a moment to be written.
func (s *Spool) Flush() {
	s.mu.Lock()
	idle := s.idle
	s.mu.Unlock()
	if idle != nil {
		await(idle, flushTime)
	}
}

func await(done <-chan struct{}, patience time.Duration) bool {
	select {
	case <-done:
		return true
	case <-time.After(patience):
		return false
	}
}
