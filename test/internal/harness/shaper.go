package harness

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Shape is what a Shaper does to the bytes that cross it, in each direction. The zero value does nothing.
type Shape struct {
	Delay          time.Duration
	BytesPerSecond int
}

// Shaper is a TCP proxy on loopback that delays, throttles or stops the bytes of any protocol.
type Shaper struct {
	Address string

	shape    Shape
	frozen   atomic.Bool
	received atomic.Int64
}

// listen takes a free port on loopback.
func listen(t testing.TB) net.Listener {
	t.Helper()
	listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", Address(0))
	if err != nil {
		t.Fatal(err)
	}
	return listener
}

// StartShaper forwards each connection to upstream.
func StartShaper(t testing.TB, upstream string, shape Shape) *Shaper {
	t.Helper()
	listener := listen(t)
	s := &Shaper{Address: listener.Addr().String(), shape: shape}
	var wg sync.WaitGroup
	wg.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", upstream)
			if err != nil {
				_ = near.Close()
				continue
			}
			// Left to itself Linux grows this to tens of megabytes after a burst, and a frozen Shaper would still take all that.
			if tcp, ok := near.(*net.TCPConn); ok {
				_ = tcp.SetReadBuffer(1 << 20) // fails only on a closed connection
			}
			hangUp := func() { _, _ = near.Close(), far.Close() }
			context.AfterFunc(t.Context(), hangUp)
			wg.Go(func() { s.carry(t.Context(), near, far, hangUp, true) })
			wg.Go(func() { s.carry(t.Context(), far, near, hangUp, false) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		wg.Wait()
	})
	return s
}

// Freeze makes the Shaper take no more bytes from those who dial it, or with false take them again. They still receive.
func (s *Shaper) Freeze(frozen bool) { s.frozen.Store(frozen) }

// Received returns how many bytes have come from upstream.
func (s *Shaper) Received() int64 { return s.received.Load() }

func (s *Shaper) carry(ctx context.Context, from, to net.Conn, hangUp func(), up bool) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	chunks, written := make(chan chunk, 64), make(chan struct{})
	go func() {
		defer close(written)
		for c := range chunks {
			time.Sleep(time.Until(c.due))
			_, _ = to.Write(c.data) // the other direction finds a closed connection too
		}
		hangUp()
	}()
	for free := time.Now(); ; {
		for up && s.frozen.Load() && ctx.Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		data := make([]byte, 32<<10)
		n, err := from.Read(data)
		if err != nil {
			break
		}
		if !up {
			s.received.Add(int64(n))
		}
		if rate := s.shape.BytesPerSecond; rate != 0 {
			free = free.Add(max(time.Since(free)-50*time.Millisecond, 0) + time.Duration(n)*time.Second/time.Duration(rate))
			time.Sleep(time.Until(free))
		}
		chunks <- chunk{data[:n], time.Now().Add(s.shape.Delay)}
	}
	close(chunks)
	<-written
}
