package console

import (
	"context"
	"errors"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/script"
)

// whole is a transaction whose lines are all in the queue.
type whole struct {
	ops    []client.Op
	at     []int // where each operation is in the queue
	length int   // of its lines in the queue, its end included
	commit bool
	dryRun bool
	typed  bool  // it ends in COMMIT or ABORT, and not with the input
	bad    error // its last line is bad
}

// readAhead reads to the end of the transaction, and leaves its lines in the queue. It reports false if that end has yet to arrive.
func (c *Console) readAhead(ctx context.Context, readOnly bool) (w whole, complete bool) {
	usage := limits.Usage{ReadOnly: readOnly}
	for ; c.queue.has(w.length + 1); w.length++ {
		it := &c.queue.items[w.length]
		w.bad = c.checkInside(ctx, it, &usage)
		switch {
		case c.cfg.Explain && it.word == "HELP":
			w.bad = nil
		case w.bad != nil || it.ends():
			w.commit, w.typed = it.is(script.Commit), it.ends()
			w.length++
			return w, true
		case it.Action == script.Operate:
			w.ops, w.at = append(w.ops, apiOp(it.Op)), append(w.at, w.length)
		}
	}
	return w, c.queue.eof
}

func (w *whole) request(begin *item) client.Whole {
	request := client.Whole{Ops: w.ops, DryRun: w.dryRun, Rollback: !w.commit && !w.dryRun, ReadOnly: begin.ReadOnly}
	if begin.At != "" {
		request.OnceAt, request.Fingerprint = begin.At+"."+begin.Once, begin.Fingerprint
	} else {
		request.Once = begin.Once
	}
	return request
}

// gatherWhole waits for all the lines of a transaction with an idempotency key, which can only go as a whole.
func (c *Console) gatherWhole(ctx context.Context, begin *item) {
	if c.cfg.OnTransaction != nil {
		c.cfg.OnTransaction("once")
	}
	for !c.runWhole(ctx, begin, true) {
		if c.queue.full() {
			c.badLine(begin, errors.New("over a limit: the transaction has too many lines"))
			return
		}
		if !c.await(ctx, nil) {
			if ctx.Err() == nil {
				c.say(script.Aborted)
			}
			return
		}
	}
}

// runWhole sends a transaction in one request, and prints what its lines would get one by one. It reports
// false, having done nothing, if the transaction must go line by line. With only, it does not fall back to that after a failure.
func (c *Console) runWhole(ctx context.Context, begin *item, only bool) bool {
	w, complete := c.readAhead(ctx, begin.ReadOnly)
	if !complete {
		return false
	}
	request := w.request(begin)
	var result client.Result
	how, err := c.call(ctx, w.bad != nil, func(ctx context.Context) (err error) {
		result, err = c.client.Run(ctx, request)
		return err
	})
	// It reads more than one reply can hold, or a branch is down. Nothing has been shown, so the lines can still get
	// their replies one by one.
	var e *client.Error
	branchDown := errors.Is(err, client.ErrUnavailable) && errors.As(err, &e) && e.Branch != ""
	if !only && how.why == uninterrupted && (branchDown || errors.Is(err, client.ErrLimit)) {
		return false
	}
	if how.why == uninterrupted {
		c.report(&w, &result, err)
	} else {
		c.say(script.OK)
		for i := range result.Values {
			c.reply(&c.queue.items[w.at[i]].Op, &result.Values[i])
		}
		c.reportFailure(nil, how, err)
	}
	noCluster := errors.Is(err, client.ErrUnavailable) && errors.Is(err, client.ErrAborted) && !branchDown
	c.failed = c.failed || noCluster || c.cfg.Strict && w.commit && err != nil
	return true
}

// report prints the replies, and takes from the queue the lines that have had theirs. Those after a failed
// one are then outside any transaction.
func (c *Console) report(w *whole, result *client.Result, err error) {
	c.say(script.OK)
	var last *item
	done, used := len(result.Values), w.length
	if result.AlreadyCommitted {
		done = 0
		c.replyAgain(result)
	}
	blamed := done < len(w.ops) && isAny(err, client.ErrNotFound, client.ErrWrongKind, client.ErrOverflow, client.ErrCondition)
	if blamed {
		used = w.at[done] + 1
	}
	for i, next := 0, 0; i < used; i++ {
		it := c.queue.pop()
		last = &it
		switch {
		case next < done && i == w.at[next]:
			c.reply(&it.Op, &result.Values[next])
			next++
		case it.is(script.Begin) && !it.qualified():
			c.complain(&it, errSecondBegin)
		default:
			c.builtin(&it)
		}
	}
	switch {
	case result.AlreadyCommitted:
		c.say(script.AlreadyCommitted)
	case errors.Is(err, client.ErrValuesLost):
		c.say(script.Committed)
		c.note(err.Error())
		c.failed = true
	case err != nil && blamed:
		c.ended(last, err)
	case err != nil:
		c.ended(nil, err)
	case w.bad != nil:
		c.badLine(last, w.bad)
	case w.commit:
		c.say(script.Committed)
	case w.typed:
		c.say(script.Aborted)
	default:
		c.leftOpen()
	}
}
