package console

import (
	"context"
	"errors"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/session"
)

func keyOf(op *bus.Op) string { return op.Branch + "." + op.Name }

func apiOp(parsed bus.Op) client.Op { return client.Op(session.OpOf(parsed)) }

// reply prints the answer to an operation that has succeeded.
func (c *Console) reply(op *bus.Op, v *client.Value) {
	if op.Verb.Spec().Result == bus.ResultValue {
		c.show(keyOf(op), v)
	} else {
		c.showPage(v)
	}
}

// replyAgain prints the answers to the reads of the commit that a transaction repeats.
func (c *Console) replyAgain(first *client.Result) {
	for i, key := range first.Keys {
		switch v := &first.Values[i]; {
		case key == "":
		case v.Data != nil:
			c.show(key, v)
		default:
			c.showPage(v)
		}
	}
}

func (c *Console) showPage(v *client.Value) {
	for i := range v.Entries {
		c.show(v.Entries[i].Key, &v.Entries[i].Value)
	}
	for _, change := range v.Changes {
		c.say(change.String())
	}
	c.say(script.OK)
}

func (c *Console) show(key string, v *client.Value) {
	text := safe.Text(string(v.Data))
	if v.Kind == client.Held {
		text = script.FormatHold(v.Held, v.HeldOn)
	}
	c.say(script.Assignment(key, text))
}

// isBadInput reports whether an abort is the fault of the line itself.
func isBadInput(err error) bool {
	return isAny(err, client.ErrWrongKind, client.ErrOverflow, client.ErrLimit, client.ErrInvalid, client.ErrUnknownBranch, client.ErrKeyReused)
}

func isAny(err error, causes ...error) bool {
	return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

// ended prints how a transaction ended that did not commit. The item is the line to blame, or nil.
func (c *Console) ended(it *item, err error) {
	switch {
	case errors.Is(err, client.ErrUnknownOutcome):
		c.say(script.Unknown)
		c.note(err.Error())
		c.failed = true
		return
	case isBadInput(err):
		c.badLine(it, err)
		return
	case errors.Is(err, client.ErrNotFound) && it != nil:
		c.say(script.NotFound(it.Op.Verb))
	default:
		c.say(script.Aborted)
	}
	// The course's client prints no reason for an ordinary abort. It does for trouble with the cluster.
	if c.cfg.Explain || isAny(err, client.ErrUnavailable, client.ErrBusy, client.ErrSnapshotTooOld) {
		c.note("aborted: " + err.Error())
	}
}

// reportFailure prints how a transaction ended whose command has failed or been interrupted, and drops its lines that are left.
func (c *Console) reportFailure(it *item, how interruption, err error) {
	for range how.own {
		c.queue.pop()
	}
	switch how.why {
	case uninterrupted:
		c.ended(it, err)
	case aborted:
		c.say(script.Aborted)
	case silenced:
	}
}

// interruptCause is why a command was interrupted while it was outstanding.
type interruptCause uint8

const (
	uninterrupted interruptCause = iota
	aborted                      // by an ABORT line or Ctrl-C, which get one ABORTED
	silenced                     // by the end of input or a signal, which get nothing
)

// interruption is how a command was interrupted, if it was.
type interruption struct {
	why interruptCause
	own int // how many of the queue's items belong to the transaction that it ends
}

// call runs a command, and meanwhile watches for a request to abort it. One on the input counts only once the command is known to wait
// for a lock, and only if it came after the command was sent. Ending tells that the transaction ends with this command, whatever the
// queue holds.
func (c *Console) call(ctx context.Context, ending bool, command func(context.Context) error) (interruption, error) {
	sent := c.queue.position()
	select {
	case <-c.waits:
	default:
	}
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	result := make(chan error, 1)
	go func() { result <- command(inner) }()
	_ = c.out.Flush() // the error sticks, and Run reports it
	why, own, blocked := uninterrupted, 0, false
	for {
		select {
		case err := <-result:
			return effective(ctx, interruption{why, own}, err), err
		case w := <-c.waits:
			blocked = true
			if c.cfg.Explain {
				c.note("waiting for " + w.Blocker + " on " + safe.Text(w.Key))
			}
		case <-c.queue.ready():
			c.queue.fill()
		case <-c.cfg.Interrupts:
			why = aborted
			cancel()
		}
		if n, typed, found := c.queue.abortSince(sent, ending); blocked && found && why == uninterrupted {
			why, own = silenced, n
			if typed {
				why = aborted
			}
			cancel()
		}
	}
}

// effective returns the interruption if it has taken effect, and otherwise none. The command may have been done first.
func effective(ctx context.Context, c interruption, err error) interruption {
	switch {
	case !errors.Is(err, client.ErrAborted):
		return interruption{}
	case ctx.Err() != nil:
		return interruption{why: silenced}
	}
	return c
}
