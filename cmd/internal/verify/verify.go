// Package verify runs a concurrent workload against a live cluster through the Go API, and checks the history.
//
// Checking is exponential at worst, so the work goes in rounds, each on a few new keys and checked by itself.
package verify

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/session"
	"github.com/txbus/txbus/internal/tools/history"
)

const (
	txnsPerClient = 40
	// A round uses few branches and keys, so that its transactions collide.
	roundBranches, roundKeys = 3, 2
	txnTime                  = 30 * time.Second
	auditTime                = 2 * time.Minute
	restTime                 = 100 * time.Millisecond
)

// Round runs one round on names that start with prefix, and returns its history. It ends with a read of every key, so
// that a lost or an invented commit shows. When ctx ends, it starts nothing new but that.
func Round(ctx context.Context, c *client.Client, branches []string, prefix string, clients int) ([]history.Txn, error) {
	random := rand.New(rand.NewPCG(rand.Uint64(), 0))
	r := &round{client: c, began: time.Now()}
	w := history.Workload{Prefix: prefix, Keys: roundKeys, Whole: 0.6, Once: 0.2, Text: 0.25, Scan: 0.15, Snapshot: 0.15, Huge: 0.01}
	w.Ledger, w.Expire, w.Lives = 0.3*float64(random.IntN(2)), 0.3, []time.Duration{time.Millisecond, 50 * time.Millisecond}
	for _, i := range random.Perm(len(branches))[:min(len(branches), roundBranches)] {
		w.Branches = append(w.Branches, branches[i])
	}
	work := context.WithoutCancel(ctx)
	_ = r.run(work, 0, w.Opening(random)) // any outcome will do, and is in the history
	var wg sync.WaitGroup
	for id := range clients {
		plans := make([]history.Plan, txnsPerClient)
		for i := range plans {
			plans[i] = w.Next(random)
		}
		wg.Go(func() {
			for i := 0; i < len(plans) && ctx.Err() == nil; i++ {
				_ = r.run(work, id, plans[i])
			}
		})
	}
	wg.Wait()
	for deadline := time.Now().Add(auditTime); ; {
		err := r.run(work, 0, w.Audit())
		if err == nil {
			return r.txns, nil
		}
		if time.Now().After(deadline) || errors.Is(err, client.ErrClosed) {
			return nil, fmt.Errorf("cannot read the final state, so nothing is proved: %w", err)
		}
	}
}

type round struct {
	client *client.Client
	began  time.Time

	mu   sync.Mutex
	txns []history.Txn
}

var errPlannedAbort = errors.New("the plan ends in ABORT")

func (r *round) run(ctx context.Context, id int, plan history.Plan) error {
	ctx, cancel := context.WithTimeout(ctx, txnTime)
	defer cancel()
	t := history.Txn{Client: id, Call: int64(time.Since(r.began)), ReadOnly: plan.ReadOnly}
	run := r.inSteps
	if plan.Whole {
		run = r.whole
	}
	err := run(ctx, &t, plan)
	t.Return = int64(time.Since(r.began))
	t.State, t.Failure = classify(err, &t)
	r.mu.Lock()
	r.txns = append(r.txns, t)
	r.mu.Unlock()
	if errors.Is(err, client.ErrUnavailable) || errors.Is(err, client.ErrBusy) {
		time.Sleep(restTime)
	}
	return err
}

var (
	errRepeat = errors.New("the idempotency key had committed")
	errDryRun = errors.New("the dry run has passed")
)

func (r *round) whole(ctx context.Context, t *history.Txn, plan history.Plan) error {
	request := client.Whole{DryRun: !plan.Commit, ReadOnly: plan.ReadOnly}
	for i := range plan.Ops {
		switch op := &plan.Ops[i]; op.Verb {
		case bus.Once:
			request.Once = op.Name
		case bus.OnceAt:
			request.OnceAt, request.Fingerprint = op.Branch+"."+op.Name, history.Fingerprint(op)
		default:
			request.Ops = append(request.Ops, client.Op(session.OpOf(*op)))
		}
	}
	keyed := len(request.Ops) < len(plan.Ops)
	t.Ops, t.Resent = plan.Ops, keyed && plan.Commit
	result, err := r.client.Run(ctx, request)
	switch {
	case result.AlreadyCommitted:
		t.Bare = true
		return errRepeat
	case keyed && !errors.Is(err, client.ErrKeyReused):
		t.Done++
	}
	note(t, result.Values)
	if err == nil && !plan.Commit {
		return errDryRun
	}
	return err
}

func (r *round) inSteps(ctx context.Context, t *history.Txn, plan history.Plan) error {
	begin := r.client.Begin
	if plan.ReadOnly {
		begin = r.client.BeginReadOnly
	}
	tx, err := begin(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Abort(ctx) }() // it fails only after a commit
	for i := range plan.Ops {
		t.Ops, t.Stepwise = plan.Ops[:i+1], true
		values, err := tx.Do(ctx, client.Op(session.OpOf(plan.Ops[i])))
		note(t, values)
		if err != nil {
			return err
		}
	}
	if !plan.Commit {
		return errPlannedAbort
	}
	return tx.Commit(ctx)
}

var answers = map[error]bus.Cause{
	client.ErrNotFound: bus.NotFound, client.ErrNegativeBalance: bus.Negative, client.ErrWrongKind: bus.WrongKind,
	client.ErrOverflow: bus.Overflow, client.ErrCondition: bus.Unmet, client.ErrKeyReused: bus.KeyReused,
}

func classify(err error, t *history.Txn) (bus.TxnState, *bus.Failure) {
	switch {
	case err == nil || errors.Is(err, client.ErrValuesLost):
		return bus.Committed, nil
	case errors.Is(err, errDryRun):
		return bus.Aborted, &bus.Failure{Cause: bus.DryRun}
	case errors.Is(err, errRepeat):
		return bus.Aborted, &bus.Failure{Cause: bus.Repeat, Branch: t.Ops.IdempotencyKey().Branch}
	case errors.Is(err, client.ErrUnknownOutcome):
		return bus.Unknown, nil
	}
	for sentinel, cause := range answers {
		if e := new(client.Error); errors.Is(err, sentinel) && errors.As(err, &e) {
			return bus.Aborted, &bus.Failure{Cause: cause, Branch: e.Branch, Name: strings.TrimPrefix(e.Key, e.Branch+".")}
		}
	}
	return bus.Aborted, &bus.Failure{Cause: bus.Canceled, Detail: err.Error()}
}
