package harness

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Shape is what a Link does to the bytes that cross it, in each direction. The zero value does nothing.
type Shape struct {
	Delay          time.Duration
	BytesPerSecond int
}

// Link is a far, narrow or stuck stretch of network on loopback, for any protocol.
type Link struct {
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

// StartLink forwards each connection to upstream.
func StartLink(t testing.TB, upstream string, shape Shape) *Link {
	t.Helper()
	listener := listen(t)
	l := &Link{Address: listener.Addr().String(), shape: shape}
	var wg sync.WaitGroup
	wg.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", upstream)
			if err != nil {
				_ = near.Close()
				continue
			}
			// Left to itself Linux grows this to tens of megabytes after a burst, and a frozen Link would still take all that.
			if tcp, ok := near.(*net.TCPConn); ok {
				_ = tcp.SetReadBuffer(1 << 20) // fails only on a closed connection
			}
			hangUp := func() { _, _ = near.Close(), far.Close() }
			context.AfterFunc(t.Context(), hangUp)
			wg.Go(func() { l.carry(t.Context(), near, far, hangUp, true) })
			wg.Go(func() { l.carry(t.Context(), far, near, hangUp, false) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		wg.Wait()
	})
	return l
}

// Freeze makes the Link take no more bytes from those who dial it, or with false take them again. They still receive.
func (l *Link) Freeze(frozen bool) { l.frozen.Store(frozen) }

// Received returns how many bytes have come from upstream.
func (l *Link) Received() int64 { return l.received.Load() }

func (l *Link) carry(ctx context.Context, from, to net.Conn, hangUp func(), up bool) {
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
		for up && l.frozen.Load() && ctx.Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		data := make([]byte, 32<<10)
		n, err := from.Read(data)
		if err != nil {
			break
		}
		if !up {
			l.received.Add(int64(n))
		}
		if rate := l.shape.BytesPerSecond; rate != 0 {
			free = free.Add(max(time.Since(free)-50*time.Millisecond, 0) + time.Duration(n)*time.Second/time.Duration(rate))
			time.Sleep(time.Until(free))
		}
		chunks <- chunk{data[:n], time.Now().Add(l.shape.Delay)}
	}
	close(chunks)
	<-written
}
