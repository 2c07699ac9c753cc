package stream

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/register"
)

const (
	// noteInterval is how often a log that grows is noted, and so the most that can go missing unnoticed.
	noteInterval = time.Second
	// lastNoteTime is how long a Worker that stops waits for its last note.
	lastNoteTime = 100 * time.Millisecond
)

// noteWriter keeps the branch's note in the register up with its appends. The note says how far the log reaches, so that a log which
// has lost its end is noticed.
type noteWriter struct {
	register *register.Register
	branch   string
	grown    chan struct{} // signalled when stored has changed

	mu      sync.Mutex
	stored  register.Note // the log and the last entry that has been acknowledged
	failure error         // of the latest write
	fails   int           // in a row

	noted  register.Note // as last seen in the register; it belongs to run
	strays atomic.Uint64 // how often a stray message has been found in the note's place
}

func newNoteWriter(r *register.Register, branch string) *noteWriter {
	return &noteWriter{register: r, branch: branch, grown: make(chan struct{}, 1)}
}

// advance hears that an entry is stored. It never waits for the register.
func (w *noteWriter) advance(log, seq uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if stored := (register.Note{Log: log, Reached: seq}); stored != w.stored {
		w.stored = stored
		natsconn.Signal(w.grown)
	}
}

func (w *noteWriter) latest() register.Note {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stored
}

// problem says why notes have been failing, or is "".
func (w *noteWriter) problem() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.fails < 3 {
		return ""
	}
	return "the register does not take its note, so a loss of entries could go unnoticed: " + jsapi.Explain(w.failure).Error()
}

// run notes the first append after a lull at once, later ones at intervals, and the last when ctx ends.
func (w *noteWriter) run(ctx context.Context) {
	var done register.Note
	note := func(ctx context.Context) {
		stored := w.latest()
		if stored == done {
			return
		}
		err := w.write(ctx, stored)
		w.mu.Lock()
		defer w.mu.Unlock()
		w.failure = err
		w.fails++
		if err == nil {
			done, w.fails = stored, 0
		}
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastNoteTime)
		defer cancel()
		note(ctx)
	}()
	for {
		if w.latest() == done {
			select {
			case <-ctx.Done():
				return
			case <-w.grown:
			}
		}
		note(ctx)
		select {
		case <-ctx.Done():
			return
		case <-time.After(noteInterval):
		}
	}
}

// write records that the log reaches an entry. It never lowers the number, nor replaces the note of another log, so a
// former owner's late write does no harm.
func (w *noteWriter) write(ctx context.Context, stored register.Note) (err error) {
	for try := range 2 {
		if try > 0 || w.noted.Log != stored.Log {
			w.noted, err = w.register.Read(ctx, w.branch)
			if err != nil {
				return err
			}
		}
		switch {
		case w.noted.Log != 0 && w.noted.Log != stored.Log:
			return fmt.Errorf("it has that of log %s", node.LogName(w.noted.Log))
		case w.noted.Log != 0 && w.noted.Reached >= stored.Reached:
			return nil
		}
		stored.Seq = w.noted.Seq
		stored.Seq, err = w.register.Replace(ctx, w.branch, stored)
		if err == nil {
			if w.noted.Stray {
				w.strays.Add(1)
			}
			w.noted = stored
			return nil
		}
	}
	return err
}
