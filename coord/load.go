package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
)

var (
	// maxOpenBytes bounds the operations of the open transactions, as Config.MaxOpen bounds their number. The replies that batches have
	// gathered count too, and the stored results that repeats have got.
	maxOpenBytes = threshold.New("coord.maxOpenBytes", 256<<20, 300, 1500)
	// A transaction of up to smallBytes may take that a quarter further, so that large ones cannot keep it out.
	smallBytes = threshold.New("coord.smallBytes", 4<<10, 0, 200)
	// leastUnheard is how many outcomes may await their clients' acknowledgement, however low Config.MaxOpen is.
	leastUnheard = threshold.New("coord.leastUnheard", unheardFactor*defaultMaxOpen, 0)
)

const (
	// unheardFactor times Config.MaxOpen bounds the outcomes that clients have not yet acknowledged.
	unheardFactor = 4
	// opMemory is about how much more an operation takes in memory than in a message.
	opMemory = 64
)

// load is what the coordinator has taken on.
type load struct {
	open    int // transactions whose client awaits an outcome
	bytes   int // see maxOpenBytes
	unheard int // transactions whose client has not yet acknowledged the outcome
}

// sizeOf is what a request counts towards maxOpenBytes.
func sizeOf(ops []bus.Op) int { return limits.Size(ops) + opMemory*len(ops) }

// charge sets how much the transaction counts towards maxOpenBytes.
func (l *load) charge(t *txn, size int) {
	l.bytes += size - t.charged
	t.charged = size
}

// bytesAllowed returns how far a transaction of some size may take the load.
func bytesAllowed(size int, thresholds threshold.Set) int {
	most := thresholds.Of(maxOpenBytes)
	if size <= thresholds.Of(smallBytes) {
		return most + most/4
	}
	return most
}

// full counts the requests that have not been read yet as open. They would otherwise wait ever longer, and never be
// told "busy".
func (m *machine) full(size int) bool {
	return m.load.open+m.port.Backlog >= m.cfg.MaxOpen || m.load.bytes+size > bytesAllowed(size, m.env.Thresholds) ||
		max(m.load.unheard, m.attempts.unfinished.Len()) >= max(unheardFactor*m.cfg.MaxOpen, m.env.Thresholds.Of(leastUnheard))
}

func (m *machine) busy() *bus.Failure {
	return &bus.Failure{Cause: bus.Busy, Detail: "coordinator " + m.name + " is at its limit of open transactions"}
}
