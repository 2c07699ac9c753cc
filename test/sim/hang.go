package sim

import (
	"errors"
	"time"
)

// hangSeconds is how long one event may take, in real time.
const hangSeconds = 30

// unlessHung returns what play does. If one of the world's events never ends, it fails, and leaves play's goroutine behind.
func (w *World) unlessHung(play func() (Stats, error)) (Stats, error) {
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
