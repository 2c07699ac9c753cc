package txn

import (
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/invariant"
)

// Pool makes transactions, in the memory of those that have committed if it can. Make one with NewPool.
type Pool struct {
	free    freelist.List[Txn]
	retired []*Txn // not free until Recycle, since a caller may still look at them
}

// NewPool returns an empty Pool.
func NewPool(thresholds threshold.Set) *Pool {
	return &Pool{free: freelist.List[Txn]{Thresholds: thresholds}}
}

// New returns a New transaction, whose client is Sessionless or Attached.
func (p *Pool) New(origin Origin, client Client) *Txn {
	t := p.free.Take()
	t.Origin, t.client = origin, client
	return t
}

// Retire takes back a transaction that neither its client nor the branches need any more. It leaves alone one that was run
// again, since an earlier attempt of that may still be on a list of those that wait.
func (p *Pool) Retire(t *Txn) {
	invariant.Check(t.state == Ended && t.Attempt.state == Finished && !t.MayBeAskedFor(), "only a transaction that is over is used again")
	if t.Attempt == &t.first {
		p.retired = append(p.retired, t)
	}
}

// Recycle frees the transactions that have been retired. Call it between two messages.
func (p *Pool) Recycle() {
	for i, t := range p.retired {
		t.Answer.Values, t.metadata = nil, nil // it may stay free for ever
		p.free.Give(t)
		p.retired[i] = nil
	}
	p.retired = p.retired[:0]
}
