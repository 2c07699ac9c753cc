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

// keeper keeps the branch's note in the register up with its appends.
type keeper struct {
	grown chan struct{} // has a token after stored has changed

	mu      sync.Mutex
	stored  register.Note // the log and the last entry that has been acknowledged
	failure error
	fails   int // in a row

	noted  register.Note // as last seen in the register; it belongs to keepNotes
	strays atomic.Uint64 // how often a stranger's message has been found in its place
}

func (k *keeper) grew(log, seq uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if stored := (register.Note{Log: log, Reached: seq}); stored != k.stored {
		k.stored = stored
		natsconn.Signal(k.grown)
	}
}

func (k *keeper) latest() register.Note {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.stored
}

// problem says why notes have been failing, or is "".
func (k *keeper) problem() string {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.fails < 3 {
		return ""
	}
	return "the register does not take its note, so a loss of entries could go unnoticed: " + jsapi.Explain(k.failure).Error()
}

// keepNotes notes the first append after a lull at once, later ones at intervals, and the last when it stops.
func (l *Log) keepNotes(ctx context.Context) {
	k := &l.keeper
	var done register.Note
	note := func(ctx context.Context) {
		stored := k.latest()
		if stored == done {
			return
		}
		err := l.note(ctx, stored)
		k.mu.Lock()
		defer k.mu.Unlock()
		k.failure = err
		if k.fails++; err == nil {
			done, k.fails = stored, 0
		}
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastNoteTime)
		defer cancel()
		note(ctx)
	}()
	for {
		if k.latest() == done {
			select {
			case <-ctx.Done():
				return
			case <-k.grown:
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

// note records that the log reaches an entry. It never lowers the number, nor replaces the note of another log, so a
// former owner's late note does no harm.
func (l *Log) note(ctx context.Context, stored register.Note) (err error) {
	k := &l.keeper
	for try := range 2 {
		if try > 0 || k.noted.Log != stored.Log {
			if k.noted, err = l.register.Read(ctx, l.cfg.Branch); err != nil {
				return err
			}
		}
		switch {
		case k.noted.Log != 0 && k.noted.Log != stored.Log:
			return fmt.Errorf("it has that of log %s", node.LogName(k.noted.Log))
		case k.noted.Log != 0 && k.noted.Reached >= stored.Reached:
			return nil
		}
		stored.Seq = k.noted.Seq
		if stored.Seq, err = l.register.Replace(ctx, l.cfg.Branch, stored); err == nil {
			if k.noted.Stray {
				k.strays.Add(1)
			}
			k.noted = stored
			return nil
		}
	}
	return err
}
