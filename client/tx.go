package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/session"
)

// cancelTime is how long an interrupted commit waits to hear whether it was stopped in time.
const cancelTime = time.Second

// Tx is an open transaction. It sees its own writes, and holds its locks until it ends. One that is read-only
// has a snapshot instead.
//
// Any error from one of its methods ends it, so a failed operation can never be left out of a commit.
// That includes a context that ends while an operation waits for a lock. Tx is safe for concurrent use:
// operations take turns, and Abort interrupts the one that is waiting.
type Tx struct {
	client *Client
	txn    session.Txn // belongs to the machine until done is closed

	turn         chan struct{} // a mutex that can be waited for with a context; held while a request is outstanding
	usage        limits.Usage  // guarded by turn
	replies      chan []bus.Value
	done         chan struct{}
	outcome      session.Outcome // set before done is closed
	inUpdateOnce atomic.Bool     // the function of UpdateOnce is running, and must not commit before it has returned its result

	mu           sync.Mutex
	id           bus.TxnID
	interruption error        // the context's error, if that is why it was canceled
	refusal      *bus.Failure // the client's own reason, such as a malformed operation, if that is why
}

func (c *Client) newTx(age int64) *Tx {
	tx := &Tx{client: c, turn: make(chan struct{}, 1), replies: make(chan []bus.Value, 1), done: make(chan struct{})}
	tx.txn.Handler, tx.txn.Age = (*handler)(tx), age
	return tx
}

func (tx *Tx) readOnly() *Tx {
	tx.txn.ReadOnly, tx.usage.ReadOnly = true, true
	return tx
}

func (tx *Tx) begin(ctx context.Context) (*Tx, error) {
	if _, err := tx.Do(ctx); err != nil {
		return nil, err
	}
	return tx, nil
}

// handler is the machine's view of a Tx.
type handler Tx

func (h *handler) noteID() {
	h.mu.Lock()
	h.id = h.txn.ID
	h.mu.Unlock()
}

func (h *handler) Replied(values []bus.Value) {
	h.noteID()
	h.replies <- values
}

func (h *handler) Waiting(blocker *bus.Failure) {
	h.noteID()
	h.client.notifyWait(h.txn.ID, blocker)
}

func (h *handler) Ended(o session.Outcome) {
	o.Failure = h.client.explain(o.Failure)
	h.mu.Lock()
	h.id, h.outcome = h.txn.ID, o
	if h.refusal != nil && o.State == bus.Aborted {
		h.outcome.Failure = h.refusal
	}
	h.mu.Unlock()
	close(h.done)
}

// ID returns the name under which the transaction appears on the bus and in other transactions' errors.
// Within Update it is empty until the first operation.
func (tx *Tx) ID() string {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.id.String()
}

// Done is closed when the transaction has ended. That is how to hear of a wound while idle.
func (tx *Tx) Done() <-chan struct{} { return tx.done }

// Err returns why the transaction did not commit. It is nil while it is open, and after a commit.
func (tx *Tx) Err() error {
	if !tx.ended() {
		return nil
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return errorOf(&tx.outcome, tx.interruption)
}

// handedOver reports whether a transaction that has ended was aborted by a handover, so that another try should get through.
func (tx *Tx) handedOver() bool {
	return tx.outcome.State == bus.Aborted && tx.outcome.Failure.Handover
}

func (tx *Tx) ended() bool {
	select {
	case <-tx.done:
		return true
	default:
		return false
	}
}

// Do runs operations in one round trip, and returns a Value for each. After a failure it returns the
// values of those before it.
func (tx *Tx) Do(ctx context.Context, ops ...Op) ([]Value, error) {
	if !tx.takeTurn(ctx) {
		return nil, tx.errOrDone()
	}
	defer func() { <-tx.turn }()
	wire := make([]bus.Op, len(ops))
	if err := toWire(wire, ops, &tx.usage); err != nil {
		tx.cancel(nil, limits.Refusal(err))
		return nil, tx.errOrDone()
	}
	tx.submit(wire, bus.EndOpen)
	select {
	case reads := <-tx.replies:
		if values, ok := valuesOf(wire, reads); ok {
			return values, nil
		}
		tx.cancel(nil, &bus.Failure{Cause: bus.Unavailable, Detail: "the coordinator's reply lacks a value"})
	case <-tx.done:
	case <-ctx.Done():
		tx.cancel(ctx.Err(), nil)
	}
	values, _ := valuesOf(wire[:min(tx.outcome.Done, len(wire))], tx.outcome.Values)
	return values, tx.errOrDone()
}

// takeTurn reports true with the turn taken, or false when the transaction has ended.
func (tx *Tx) takeTurn(ctx context.Context) bool {
	if ctx.Err() == nil {
		select {
		case tx.turn <- struct{}{}:
			if !tx.ended() {
				return true
			}
			<-tx.turn
		case <-ctx.Done():
		}
	}
	tx.cancel(ctx.Err(), nil)
	return false
}

func (tx *Tx) errOrDone() error {
	if err := tx.Err(); err != nil {
		return err
	}
	return ErrDone
}

func (tx *Tx) submit(ops []bus.Op, end bus.End) {
	tx.client.post(func(now node.Now) { tx.client.machine.Submit(now, &tx.txn, ops, end) })
}

// cancel aborts the transaction unless it is too late, and returns when it has ended.
func (tx *Tx) cancel(interruption error, refusal *bus.Failure) {
	if tx.ended() {
		return
	}
	tx.mu.Lock()
	if tx.interruption == nil && tx.refusal == nil {
		tx.interruption, tx.refusal = interruption, refusal
	}
	tx.mu.Unlock()
	machine := tx.client.machine
	tx.client.post(func(now node.Now) { machine.Cancel(now, &tx.txn) })
	select {
	case <-tx.done:
	case <-time.After(cancelTime):
		tx.client.post(func(now node.Now) { machine.Abandon(now, &tx.txn, &bus.Failure{Cause: bus.Canceled}) })
		<-tx.done
	}
}

// commit sends the last request, and returns when the transaction has ended.
func (tx *Tx) commit(ctx context.Context) {
	if ctx.Err() == nil {
		tx.submit(nil, bus.EndCommit)
	}
	select {
	case <-tx.done:
	case <-ctx.Done():
		tx.cancel(ctx.Err(), nil)
	}
}

// Commit makes the transaction's writes take effect, on all its branches or on none. It fails with
// ErrNegativeBalance if an account that it wrote would end with less than its floor available.
//
// If ctx ends first, Commit tries to stop the commit, and waits up to a second more to report truly how it
// ended. Calling it again gives the same result.
func (tx *Tx) Commit(ctx context.Context) error {
	if tx.inUpdateOnce.Load() {
		tx.cancel(nil, &bus.Failure{Cause: bus.Invalid, Detail: "UpdateOnce commits when its function has returned"})
	}
	if tx.takeTurn(ctx) {
		tx.commit(ctx)
		<-tx.turn
	}
	return tx.Err()
}

// Abort rolls the transaction back, and returns nil if it has had no effect, for this or an earlier
// reason. After a commit it returns ErrDone, so it is fine to defer. It takes effect even if ctx has
// ended, and waits at most a second for the coordinator.
func (tx *Tx) Abort(ctx context.Context) error {
	tx.cancel(ctx.Err(), nil)
	if tx.outcome.State == bus.Aborted {
		return nil
	}
	return tx.errOrDone()
}

// attempt runs fn and ends the transaction, also if fn panics.
func (tx *Tx) attempt(ctx context.Context, fn func(*Tx) error) error {
	defer tx.cancel(nil, nil)
	if err := fn(tx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}
