package sim

import (
	"errors"
	"sync/atomic"
	"time"
)

// hangSeconds is how long one event may take, in real time.
const hangSeconds = 30

// watchdog notices a machine that never returns. It is the only part of a world that two goroutines share.
type watchdog struct {
	turns atomic.Uint64 // odd during an event
}

func (w *watchdog) enter() { w.turns.Add(1) }

func (w *watchdog) leave() { w.turns.Add(1) }

// guard returns what play does. If one of the world's events never ends, it fails, and leaves play's goroutine behind.
func (w *watchdog) guard(play func() (Stats, error)) (Stats, error) {
	type result struct {
		stats Stats
		err   error
	}
	done := make(chan result, 1)
	go func() {
		stats, err := play()
		done <- result{stats, err}
	}()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var seen uint64
	for still := 0; still < hangSeconds; still++ {
		select {
		case r := <-done:
			return r.stats, r.err
		case <-ticker.C:
		}
		if now := w.turns.Load(); now != seen || now%2 == 0 {
			seen, still = now, 0
		}
	}
	return Stats{}, errors.New("a machine hangs")
}
