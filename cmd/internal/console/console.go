// Package console runs the command language against a cluster, for `client`, `txbus shell` and `txbus run`: it reads
// lines, runs their transactions as a whole or line by line, and prints the replies.
//
// It runs them through the Go API, and does not link the NATS server.
package console

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/script"
)

// Config describes a console.
type Config struct {
	Prefix   string
	Input    Input
	Out, Err io.Writer

	// Branches lists the cluster's branches. If it is nil, the cluster is asked.
	Branches []string
	// Step sends every transaction line by line.
	Step bool
	// Many goes on to the end of input. Otherwise the console ends with a transaction, unless the next is
	// already waiting.
	Many bool
	// Terminal tells that a person is typing. A line that does not parse then leaves its transaction open.
	Terminal bool
	// Explain gives reasons: for aborts, for waits and for lines that are ignored. It also understands HELP, and on a
	// Terminal answers a read outside a transaction.
	Explain bool
	// Strict counts a transaction that asked to commit, and did not, as a failure.
	Strict bool

	// Interrupts delivers a person's request to abort the open transaction. It may be nil.
	Interrupts <-chan struct{}
	// OnTransaction is told the ID of the open transaction, or "" when there is none. It may be nil.
	OnTransaction func(id string)
}

// Console runs lines. Make one with New.
type Console struct {
	cfg    Config
	client *client.Client
	queue  queue
	out    *bufio.Writer
	waits  chan client.Wait
	known  branches

	skipping   bool // the rest of an aborted transaction has been warned of
	misencoded bool // a line that is not text has been complained of
	failed     bool
	quit       bool
}

// New returns a Console on conn. Close it when done.
func New(conn *nats.Conn, cfg Config) (*Console, error) {
	c := &Console{cfg: cfg, queue: queue{input: cfg.Input}, out: bufio.NewWriter(cfg.Out), waits: make(chan client.Wait, 1)}
	var err error
	c.client, err = client.New(conn, client.Config{Prefix: cfg.Prefix, Spread: true, OnWait: func(w client.Wait) {
		select {
		case c.waits <- w:
		default:
		}
	}})
	return c, err
}

// Client returns the console's client.
func (c *Console) Client() *client.Client { return c.client }

// Close ends the console's sessions.
func (c *Console) Close() { c.client.Close() }

// Run runs transactions until the input or ctx ends. It returns program.ErrReported after bad input or an
// unknown outcome, whose cause it has printed.
func (c *Console) Run(ctx context.Context) error {
	for ran := false; ctx.Err() == nil && !c.quit; ran = true {
		begin, ok := c.nextBegin(ctx, !ran || c.cfg.Many)
		if !ok {
			break
		}
		c.skipping = false
		c.transaction(ctx, &begin)
	}
	switch err := c.out.Flush(); {
	case err != nil:
		return fmt.Errorf("writing the replies: %w", err)
	case c.queue.err != nil:
		return fmt.Errorf("reading the input: %w", c.queue.err)
	case c.failed:
		return program.ErrReported
	}
	return nil
}

// nextBegin passes over all but BEGIN, valid or not.
func (c *Console) nextBegin(ctx context.Context, wait bool) (item, bool) {
	for !c.quit && ctx.Err() == nil {
		if !c.queue.has(1) {
			if !wait || c.queue.eof {
				break
			}
			c.await(ctx, nil)
			continue
		}
		it := c.queue.pop()
		c.failed = c.failed || c.cfg.Strict && it.is(script.Commit) // of a transaction that has aborted, or never began
		switch {
		case it.Action == script.Begin && (it.err == nil || !c.cfg.Terminal):
			return it, true
		case c.builtin(&it):
		case it.undecoded() && !c.cfg.Terminal:
			c.refuseEncoding(&it)
		case it.err != nil && (it.Action == script.Begin || c.cfg.Explain && c.cfg.Terminal):
			c.complain(&it, it.err)
		case c.cfg.Explain && c.cfg.Terminal && it.is(script.Operate) && it.Op.Verb.Reads():
			c.readAlone(ctx, &it)
		case c.cfg.Explain && !c.skipping:
			c.complain(&it, errors.New("ignored, as no transaction is open: start one with BEGIN"))
			c.skipping = !c.cfg.Terminal
		}
	}
	return item{}, false
}

// refuseEncoding fails the run for a line outside a transaction that is not text, since it may have been a BEGIN. It says so
// once, for the other lines of the input are likely to be the same.
func (c *Console) refuseEncoding(it *item) {
	if !c.misencoded {
		c.complain(it, it.err)
	}
	c.failed = true
}

// await returns when there may be input, or else false if done closes, ctx ends or a person interrupts.
func (c *Console) await(ctx context.Context, done <-chan struct{}) bool {
	_ = c.out.Flush() // the error sticks, and Run reports it
	select {
	case <-c.queue.ready():
		return true
	case <-done:
	case <-c.cfg.Interrupts:
	case <-ctx.Done():
	}
	return false
}

func (c *Console) transaction(ctx context.Context, begin *item) {
	switch {
	case begin.err != nil:
		// Its lines must not run without the idempotency key that it may have meant to have.
		c.badLine(begin, begin.err)
	case begin.Once != "":
		c.gatherWhole(ctx, begin)
	case c.cfg.Step || c.cfg.Terminal || !c.runWhole(ctx, begin, false):
		c.runSteps(ctx, begin.ReadOnly)
	}
	if c.cfg.OnTransaction != nil {
		c.cfg.OnTransaction("")
	}
}

// builtin handles the words that only the shell has.
func (c *Console) builtin(it *item) bool {
	switch {
	case !c.cfg.Explain || it.err == nil:
		return false
	case it.word == "HELP" || it.word == "?":
		c.say(help())
	case c.cfg.Terminal && (it.word == "QUIT" || it.word == "EXIT" || it.word == `\Q`):
		c.quit = true
	default:
		return false
	}
	return true
}

func (c *Console) say(line string) {
	_, _ = c.out.WriteString(line + "\n") // the error sticks, and Run reports it
}

// note writes to stderr, after the replies so far.
func (c *Console) note(text string) {
	_ = c.out.Flush()
	_, _ = fmt.Fprintln(c.cfg.Err, text) // there is nowhere else to say that this failed
}

func (c *Console) complain(it *item, err error) {
	c.misencoded = c.misencoded || it != nil && it.undecoded()
	if c.cfg.Terminal || it == nil {
		c.note(err.Error())
	} else {
		c.note(fmt.Sprintf("line %d: %v", it.line, err))
	}
}

// badLine reports a line that has ended its transaction.
func (c *Console) badLine(it *item, err error) {
	c.say(script.Aborted)
	c.complain(it, err)
	c.failed = c.failed || !c.cfg.Terminal
}
