package console

import (
	"context"
	"errors"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/lift"
	"github.com/txbus/txbus/internal/script"
)

var errSecondBegin = errors.New("ignored, as a transaction is open already")

// runSteps runs a transaction line by line.
func (c *Console) runSteps(ctx context.Context) {
	tx, err := c.client.Begin(ctx)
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
	var last item
	for open := true; open && !c.quit && ctx.Err() == nil; {
		switch {
		case tx.Err() != nil:
			c.ended(nil, tx.Err())
			open = false
		case c.queue.has(1):
			last = c.queue.pop()
			open = c.step(ctx, tx, &last)
		case c.queue.eof:
			return
		case !c.await(ctx, tx.Done()) && tx.Err() == nil && ctx.Err() == nil:
			c.say(script.Aborted)
			return
		}
	}
	if c.cfg.Strict && (tx.Err() != nil || last.err != nil) && (last.is(script.Commit) || !last.ends() && c.commitFollows()) {
		c.failed = true
	}
}

// commitFollows reports whether the rest of a transaction that has aborted ends in COMMIT.
func (c *Console) commitFollows() bool {
	for i := 0; c.queue.has(i + 1); i++ {
		if it := &c.queue.items[i]; it.ends() || it.is(script.Begin) {
			return it.is(script.Commit)
		}
	}
	return false
}

// step runs one line, and reports whether the transaction is still open.
func (c *Console) step(ctx context.Context, tx *client.Tx, it *item) bool {
	if c.builtin(it) {
		return true
	}
	err := it.err
	if it.is(script.Operate) {
		err = c.checkBranch(ctx, it.Op.Branch)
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
		why, err := c.call(ctx, true, tx.Commit)
		if err == nil {
			c.say(script.Committed)
		} else {
			c.cutShort(nil, why, err)
		}
		return false
	}
	return c.operate(ctx, tx, it)
}

// scanPage is how many keys of a SCAN are fetched at a time.
const scanPage = 4096

func (c *Console) operate(ctx context.Context, tx *client.Tx, it *item) bool {
	op := lift.Op(&it.Op)
	for after := ""; ; {
		if it.Op.Verb == bus.Scan {
			op = client.Scan(keyOf(&it.Op), after, scanPage)
		}
		var values []client.Value
		why, err := c.call(ctx, false, func(ctx context.Context) (err error) {
			values, err = tx.Do(ctx, op)
			return err
		})
		if err != nil {
			c.cutShort(it, why, err)
			return false
		}
		v := &values[0]
		if !v.More {
			c.reply(&it.Op, v)
			return true
		}
		for i := range v.Entries {
			c.show(v.Entries[i].Key, &v.Entries[i].Value)
			after = v.Entries[i].Key
		}
	}
}
