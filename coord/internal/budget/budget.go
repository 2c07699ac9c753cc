// Package budget bounds what a coordinator takes on: the number of open transactions, the memory of their requests, and the
// memory of what they have read. Work that would pass a bound is told "busy".
//
// It owns the totals, and each transaction's share of them, which is its Account. It imports bus, threshold, limits and node.
package budget

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

var (
	// maxOpenBytes bounds the operations of the open transactions. The replies that JSON batches have gathered count too, and
	// the stored results that repeats of an idempotency key have got.
	maxOpenBytes = threshold.New("coord.maxOpenBytes", 256<<20, 300, 1500)
	// A transaction of up to smallBytes may exceed maxOpenBytes by a quarter, so that large ones cannot keep it out.
	smallBytes = threshold.New("coord.smallBytes", 4<<10, 0, 200)
	// leastUnacknowledged is how many outcomes may await their clients' acknowledgement, however few transactions may be open.
	leastUnacknowledged = threshold.New("coord.leastUnacknowledged", unacknowledgedFactor<<16, 0)
)

const (
	// unacknowledgedFactor times the limit of open transactions bounds the outcomes that clients have yet to acknowledge.
	unacknowledgedFactor = 4
	// opMemory is about how much more an operation takes in memory than in a message.
	opMemory = 64
)

// Budget is one coordinator's bounds, and its use of them. Make one with New.
type Budget struct {
	coord      string
	maxOpen    int
	port       *node.Port
	thresholds threshold.Set
	noRoom     *bus.Failure
	used       Totals
}

// Totals is how much of a Budget is in use.
type Totals struct {
	Open           int // transactions that have no outcome yet
	Unacknowledged int // transactions whose outcome is kept until their client acknowledges it
	OpenBytes      int // see maxOpenBytes
	ResultBytes    int // see maxResultBytes
}

// Account is the sizes of one transaction, in bytes. The zero value is that of a new one.
type Account struct {
	request int // the latest request
	earlier int // the earlier requests, whose writes the branches keep
	answer  int // the answer to the latest request, once there is one

	openBytes, resultBytes int // its shares of the Totals
}

// Request returns the size of the latest request.
func (a *Account) Request() int { return a.request }

// Answer returns the size of the answer to the latest request.
func (a *Account) Answer() int { return a.answer }

// ResultBytes returns how much the transaction's values count for. Small ones count for nothing.
func (a *Account) ResultBytes() int { return a.resultBytes }

// New returns the Budget of a coordinator that may have maxOpen transactions open.
func New(coord string, maxOpen int, env node.Env) *Budget {
	return &Budget{coord: coord, maxOpen: maxOpen, port: env.Port, thresholds: env.Thresholds, noRoom: noRoom(coord, env.Thresholds)}
}

// Used returns what is in use.
func (b *Budget) Used() Totals { return b.used }

// Full reports whether a new transaction that starts with ops must be refused, given how many attempts are unfinished. It counts
// the requests that have not been read yet as open: they would otherwise wait ever longer, and never be told "busy".
func (b *Budget) Full(ops []bus.Op, attempts int) bool {
	size := sizeOf(ops)
	return b.used.Open+b.port.Backlog >= b.maxOpen || b.used.OpenBytes+size > b.bytesAllowed(size) ||
		max(b.used.Unacknowledged, attempts) >= max(unacknowledgedFactor*b.maxOpen, b.thresholds.Of(leastUnacknowledged))
}

// Busy returns the failure of a transaction that is refused for Full or Overdrawn.
func (b *Budget) Busy() *bus.Failure {
	return &bus.Failure{Cause: bus.Busy, Detail: "coordinator " + b.coord + " is at its limit of open transactions"}
}

// Open counts a new transaction. Close or CloseUnacknowledged must follow.
func (b *Budget) Open() { b.used.Open++ }

// Receive charges a transaction for its next request, in place of the answer to the one before. Result is what the request
// wants stored with its idempotency key.
func (b *Budget) Receive(a *Account, ops []bus.Op, result string) {
	a.request = sizeOf(ops) + len(result)
	b.chargeOpen(a, a.earlier+a.request)
	b.ChargeResults(a, 0)
}

// Overdrawn reports whether the request that has just been received must be refused for its size.
func (b *Budget) Overdrawn(a *Account) bool {
	return a.request > 0 && b.used.OpenBytes > b.bytesAllowed(a.openBytes)
}

// Answer charges a transaction that stays open for the values of its answer, which are kept in case that must be repeated. The
// request goes on counting, since the branches keep it, unless it only read a snapshot.
func (b *Budget) Answer(a *Account, values []bus.Value, readOnly bool) {
	if !readOnly {
		a.earlier += a.request
	}
	b.chargeOpen(a, a.earlier)
	b.keepAnswer(a, values, 0)
}

// Close stops counting a transaction whose outcome is kept for nobody.
func (b *Budget) Close(a *Account) {
	b.close()
	b.release(a)
}

// CloseUnacknowledged charges a transaction that has ended for its outcome alone, until Acknowledge. Stored is the size of the
// stored result that a repeat of an idempotency key has got.
func (b *Budget) CloseUnacknowledged(a *Account, values []bus.Value, stored int) {
	b.close()
	b.used.Unacknowledged++
	b.chargeOpen(a, stored)
	b.keepAnswer(a, values, stored)
}

// Acknowledge stops counting an outcome that its client has heard, or never will.
func (b *Budget) Acknowledge(a *Account) {
	invariant.Check(b.used.Unacknowledged > 0, "only an outcome that is kept can be acknowledged")
	b.used.Unacknowledged--
	b.release(a)
}

// ChargeReplies adds to the memory of the replies that batches have gathered. A negative size takes from it.
func (b *Budget) ChargeReplies(size int) { b.used.OpenBytes += size }

// FitsReply reports whether a batch may keep a reply with these values while it waits for its other transactions.
func (b *Budget) FitsReply(values []bus.Value) bool {
	return b.used.OpenBytes <= b.thresholds.Of(maxOpenBytes) || limits.Memory(values) <= b.thresholds.Of(limits.SmallResults)
}

func (b *Budget) close() {
	invariant.Check(b.used.Open > 0, "only an open transaction can end")
	b.used.Open--
}

func (b *Budget) release(a *Account) {
	b.chargeOpen(a, 0)
	b.ChargeResults(a, 0)
}

func (b *Budget) keepAnswer(a *Account, values []bus.Value, stored int) {
	b.ChargeResults(a, limits.Memory(values))
	a.answer = stored
	for i := range values {
		a.answer += values[i].Size()
	}
}

// chargeOpen sets how much a transaction counts towards maxOpenBytes.
func (b *Budget) chargeOpen(a *Account, size int) {
	b.used.OpenBytes += size - a.openBytes
	a.openBytes = size
}

// bytesAllowed returns how far a transaction of some size may take the total.
func (b *Budget) bytesAllowed(size int) int {
	most := b.thresholds.Of(maxOpenBytes)
	if size <= b.thresholds.Of(smallBytes) {
		return most + most/4
	}
	return most
}

func sizeOf(ops []bus.Op) int { return limits.Size(ops) + opMemory*len(ops) }
