package console

import (
	"context"
	"errors"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/verb"
)

var errSecondBegin = errors.New("ignored, as a transaction is open already")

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
	err := it.err
	if it.is(script.Operate) {
		err = c.checkOp(ctx, &it.Op, &limits.Usage{ReadOnly: readOnly})
	}
	switch {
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
			c.cutShort(nil, how, err)
			c.failed = c.failed || c.cfg.Strict
		}
		return false
	}
	return c.operate(ctx, tx, it)
}

// checkOp counts an operation, and returns why its line is bad, or nil.
func (c *Console) checkOp(ctx context.Context, op *bus.Op, usage *limits.Usage) error {
	if err := usage.Add(op); err != nil || op.Branch == "" {
		return err
	}
	return c.checkBranch(ctx, op.Branch)
}

func (c *Console) operate(ctx context.Context, tx *client.Tx, it *item) bool {
	op := it.Op
	if verb.Of(op.Verb).Result == verb.Page {
		op.Amount = limits.ScanPage
	}
	for {
		var values []client.Value
		how, err := c.call(ctx, false, func(ctx context.Context) (err error) {
			values, err = tx.Do(ctx, apiOp(op))
			return err
		})
		if err != nil {
			c.cutShort(it, how, err)
			return false
		}
		v := &values[0]
		if !v.More {
			c.reply(&it.Op, v)
			return true
		}
		for i := range v.Entries {
			c.show(v.Entries[i].Key, &v.Entries[i].Value)
			op.Text = strings.TrimPrefix(v.Entries[i].Key, op.Branch+".")
		}
	}
}
