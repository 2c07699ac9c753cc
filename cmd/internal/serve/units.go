package serve

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/script"
)

// Age is a duration that may have days.
type Age time.Duration

// UnmarshalText accepts what EXPIRE does. For off and 0 it gives a negative Age.
func (a *Age) UnmarshalText(text []byte) error {
	if string(text) == "0" || strings.EqualFold(string(text), "off") {
		*a = -1
		return nil
	}
	d, err := script.ParseDuration(string(text))
	*a = Age(d)
	return err
}

// orZero returns zero for off.
func (a *Age) orZero() time.Duration { return time.Duration(max(*a, 0)) }

// Size is a number of bytes. As in NATS, both 1KB and 1KiB are 1,024.
type Size int64

// UnmarshalText accepts a number, with or without a unit.
func (s *Size) UnmarshalText(text []byte) error {
	n, err := units.RAMInBytes(string(text))
	if err != nil || n < 0 || n >= 1<<62 {
		return fmt.Errorf("bad size %s: write bytes, or a number and a unit, such as 256MiB", safe.Brief(string(text)))
	}
	*s = Size(n)
	return nil
}

// toInt returns at most what an int holds.
func (s *Size) toInt() int { return int(min(*s, math.MaxInt)) }
