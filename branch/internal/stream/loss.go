package stream

import (
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/retry"
)

// lossCheck notices a log that has lost its end. It belongs to the goroutine that opens and reads the log.
type lossCheck struct {
	loc     *location
	reached uint64      // the last entry that the register knew to have been stored, at the last open
	grace   retry.Grace // since when the log has seemed short or missing
}

// check fails if the stream ends before an entry that the register knows of.
func (c *lossCheck) check(stream *jetstream.StreamInfo) error {
	if last := stream.State.LastSeq; last < c.reached {
		return c.grace.Check(c.loc.lost(fmt.Sprintf("is damaged: it ends at entry %d, but entry %d had been stored", last, c.reached)))
	}
	c.grace.Reset()
	return nil
}
