package node

import (
	"errors"
	"time"
)

const (
	// Heartbeats could not keep up with less patience.
	leastPatience, mostPatience = 2 * Tick, 10 * time.Minute
	mostDrain                   = time.Hour
)

// CheckTimes returns what is wrong with a node's patience, or with the time that it may take to stop.
func CheckTimes(patience, drain time.Duration) error {
	switch {
	case patience < leastPatience || patience > mostPatience:
		return errors.New("--patience must be from 1s to 10m")
	case drain < 0 || drain > mostDrain:
		return errors.New("--drain must be from 0 to 1h")
	}
	return nil
}

// Ticks returns how many ticks make up a patience.
func Ticks(patience time.Duration) int { return int((patience + Tick - 1) / Tick) }

// StatedPatience returns the patience, in ticks, that a coordinator's view of the cluster states. Zero stands for the default,
// and any other value is brought within the bounds of --patience.
func StatedPatience(ticks uint64) int {
	if ticks == 0 {
		return Patience
	}
	return int(min(max(ticks, uint64(leastPatience/Tick)), uint64(mostPatience/Tick)))
}
