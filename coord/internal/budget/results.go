package budget

import (
	"fmt"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
)

var (
	// maxResultBytes bounds what transactions have read, from a branch's answer until their clients have it. From half of it on,
	// a request that may read much waits before it goes out. The other half is for the answers to the requests that are out
	// already. An answer that finds no room ends its attempt.
	maxResultBytes = threshold.New("coord.maxResultBytes", 128<<20, 300, 1000)
	// A request that cannot read more than muchBytes never waits.
	muchBytes = threshold.New("coord.muchBytes", 1<<20, 0)
)

// ReadTooMuchSoFar is the failure of a request that has read too much before all its branches have answered. Like a sentinel
// error, it is told from a branch's failure of the same text by its identity, and must not be changed.
var ReadTooMuchSoFar = &bus.Failure{Cause: bus.TooLarge, Detail: limits.TooMuchRead}

func noRoom(coord string, thresholds threshold.Set) *bus.Failure {
	most := units.BytesSize(float64(thresholds.Of(maxResultBytes)))
	return &bus.Failure{Cause: bus.Busy, Detail: fmt.Sprintf("coordinator %s holds its %s of results in progress", coord, most)}
}

// NoRoom returns the failure of a request whose results do not fit. It is always the same one, so that it can be told from a
// branch's "busy".
func (b *Budget) NoRoom() *bus.Failure { return b.noRoom }

// Crowded reports whether a request that may read much has to wait. It also goes by the replies that NATS has yet to take,
// since those that wait for long are dropped.
func (b *Budget) Crowded() bool {
	most := b.thresholds.Of(maxResultBytes)
	return b.used.ResultBytes >= most/2 || b.port.Unsent > most/8
}

// ResultsFull reports whether no room at all is left for results.
func (b *Budget) ResultsFull() bool { return b.used.ResultBytes >= b.thresholds.Of(maxResultBytes) }

// MayReadMuch reports whether a request is one that waits while the Budget is Crowded.
func (b *Budget) MayReadMuch(ops []bus.Op) bool {
	most := 0
	for i := range ops {
		switch result := ops[i].Verb.Spec().Result; {
		case result == bus.ResultPage || result == bus.ResultEntries:
			return true
		case ops[i].Verb == bus.Get || ops[i].Verb == bus.Lookup:
			most += bus.MaxTextBytes
		case result == bus.ResultValue:
			most += limits.ItemMemory
		}
	}
	return most > b.thresholds.Of(muchBytes)
}

// ChargeResults sets how much memory a transaction's values take.
func (b *Budget) ChargeResults(a *Account, size int) {
	if size <= b.thresholds.Of(limits.SmallResults) {
		size = 0
	}
	b.used.ResultBytes += size - a.resultBytes
	a.resultBytes = size
}

// CheckResults returns why a transaction cannot keep the values that it has been charged for, or nil. ReadSize returns what
// they count towards limits.ReadBytes, and is seldom called.
func (b *Budget) CheckResults(a *Account, readSize func() int) *bus.Failure {
	switch most := b.thresholds.Of(maxResultBytes); {
	case a.resultBytes == 0 || b.used.ResultBytes <= most:
		return nil
	case b.used.ResultBytes-a.resultBytes >= most:
		return b.noRoom
	case a.resultBytes > most && readSize() > b.thresholds.Of(limits.ReadBytes): // there may be many more branches to hear
		return ReadTooMuchSoFar
	}
	return nil
}
