package program

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestSpoolWaitsForAReaderThatIsSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		s := &Spool{To: w, Backlog: 100, Patience: time.Second, Dropped: func(n int) { t.Errorf("%d writes were dropped", n) }}
		text := bytes.Repeat([]byte("0123456789"), pieceBytes)
		for range 3 {
			go func() { _, _ = s.Write(text) }()
		}
		var got bytes.Buffer
		for got.Len() < 3*len(text) {
			time.Sleep(900 * time.Millisecond)
			if _, err := io.CopyN(&got, r, pieceBytes); err != nil {
				t.Fatal(err)
			}
		}
		if !bytes.Equal(got.Bytes(), bytes.Repeat(text, 3)) {
			t.Error("the writes are mixed up")
		}
	})
}

func TestSpoolDropsWholeWritesForAReaderThatHasStopped(t *testing.T) {
	for _, patience := range []time.Duration{0, time.Second} {
		synctest.Test(t, func(t *testing.T) {
			r, w := io.Pipe()
			dropped, began := 0, time.Now()
			s := &Spool{To: w, Backlog: 10, Patience: patience, Dropped: func(n int) { dropped += n }}
			for range 100 {
				_, _ = s.Write([]byte("line\n"))
				synctest.Wait()
			}
			s.Flush()
			if waited := time.Since(began); waited != patience+flushTime {
				t.Errorf("the program waited for %v", waited)
			}
			var got strings.Builder
			go func() { _, _ = io.Copy(&got, r) }()
			synctest.Wait()
			_, _ = s.Write([]byte("last\n"))
			synctest.Wait()
			_ = w.Close()
			if want := strings.Repeat("line\n", 4) + "last\n"; got.String() != want || dropped != 96 {
				t.Errorf("the reader got %q, and %d writes were dropped", &got, dropped)
			}
		})
	}
}
