package console

import (
	"context"
	"errors"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/script"
)

var errSecondBegin = errors.New("ignored, as a transaction is open already")

// checkInside counts a line of an open transaction, and returns why it is bad, or nil.
func (c *Console) checkInside(ctx context.Context, it *item, usage *limits.Usage) error {
	switch {
	case it.is(script.Operate):
		return c.checkOp(ctx, &it.Op, usage)
	case it.is(script.Begin) && it.qualified():
		// To ignore it would commit without its key, or write where it only means to read.
		return errors.New("a transaction is open already, so this BEGIN cannot have its effect: end that one first")
	}
	return it.err
}

// runSteps runs a transaction line by line.
func (c *Console) runSteps(ctx context.Context, readOnly bool) {
	begin := c.client.Begin
	if readOnly {
		begin = c.client.BeginReadOnly
	}
	tx, err := begin(ctx)
	if err != nil {
		if ctx.Err() == nil {
			c.ended(nil, err)
			c.failed = c.failed || errors.Is(err, client.ErrUnavailable) // there is no cluster
		}
		return
	}
	defer func() { _ = tx.Abort(ctx) }() // it fails only if the transaction has committed
	if c.cfg.OnTransaction != nil {
		c.cfg.OnTransaction(tx.ID())
	}
	c.say(script.OK)
	for open := true; open && !c.quit && ctx.Err() == nil; {
		switch {
		case tx.Err() != nil:
			c.ended(nil, tx.Err())
			open = false
		case c.queue.has(1):
			open = c.step(ctx, tx, new(c.queue.pop()), readOnly)
		case c.queue.eof:
			c.leftOpen()
			return
		case !c.await(ctx, tx.Done()) && tx.Err() == nil && ctx.Err() == nil:
			c.say(script.Aborted)
			return
		}
	}
}

// leftOpen explains a transaction that the input has ended in.
func (c *Console) leftOpen() {
	if c.cfg.Explain {
		c.note("aborted: the input ended before COMMIT")
	}
}

// step runs one line, and reports whether the transaction is still open.
func (c *Console) step(ctx context.Context, tx *client.Tx, it *item, readOnly bool) bool {
	if c.builtin(it) {
		return true
	}
	switch err := c.checkInside(ctx, it, &limits.Usage{ReadOnly: readOnly}); {
	case err != nil && c.cfg.Terminal:
		c.complain(it, err)
		return true
	case err != nil:
		c.badLine(it, err)
		return false
	case it.Action == script.Begin:
		c.complain(it, errSecondBegin)
		return true
	case it.Action == script.Abort:
		_ = tx.Abort(ctx) // it has not asked to commit, so this cannot fail
		c.say(script.Aborted)
		return false
	case it.Action == script.Commit:
		how, err := c.call(ctx, true, tx.Commit)
		if err == nil {
			c.say(script.Committed)
		} else {
			c.reportFailure(nil, how, err)
			c.failed = c.failed || c.cfg.Strict
		}
		return false
	}
	how, err := c.perform(ctx, tx, it.Op)
	if err != nil {
		c.reportFailure(it, how, err)
	}
	return err == nil
}

// checkOp counts an operation, and returns why its line is bad, or nil.
func (c *Console) checkOp(ctx context.Context, op *bus.Op, usage *limits.Usage) error {
	if err := usage.Add(op); err != nil || op.Branch == "" {
		return err
	}
	return c.checkBranch(ctx, op.Branch)
}

// perform runs an operation, a scan page by page, and prints its reply if it succeeds.
func (c *Console) perform(ctx context.Context, tx *client.Tx, op bus.Op) (interruption, error) {
	if op.Verb.Spec().Result == bus.ResultPage {
		op.Limit = limits.ScanPage
	}
	for {
		var values []client.Value
		how, err := c.call(ctx, false, func(ctx context.Context) (err error) {
			values, err = tx.Do(ctx, apiOp(op))
			return err
		})
		if err != nil {
			return how, err
		}
		v := &values[0]
		if !v.More {
			c.reply(&op, v)
			return interruption{}, nil
		}
		for i := range v.Entries {
			c.show(v.Entries[i].Key, &v.Entries[i].Value)
			op.Text = nameOf(v.Entries[i].Key)
		}
	}
}

// readAlone answers a read that a person has typed outside a transaction. It reads a snapshot, so it waits for nobody.
func (c *Console) readAlone(ctx context.Context, it *item) {
	if err := c.checkOp(ctx, &it.Op, &limits.Usage{ReadOnly: true}); err != nil {
		c.complain(it, err)
		return
	}
	tx, err := c.client.BeginReadOnly(ctx)
	var how interruption
	if err == nil {
		defer func() { _ = tx.Abort(ctx) }() // it fails only if the transaction has committed
		how, err = c.perform(ctx, tx, it.Op)
		if err == nil {
			err = tx.Commit(ctx)
		}
	}
	switch {
	case err == nil || ctx.Err() != nil:
	case how.why != uninterrupted:
		c.reportFailure(it, how, err)
	case errors.Is(err, client.ErrNotFound):
		c.say(script.NotFound(bus.Get))
	default:
		c.note(err.Error())
	}
}
