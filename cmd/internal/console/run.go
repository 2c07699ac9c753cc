package console

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/script"
)

// Arguments is one whole transaction whose lines are a program's arguments.
type Arguments struct {
	script.Whole
	began bool // with a BEGIN of its own
}

// argumentError is why an argument cannot be run.
type argumentError struct {
	number int // from 1
	op     int // how many operations come before it, or jsontxn.NoIndex if it is none
	err    error
}

func (e *argumentError) Error() string { return fmt.Sprintf("argument %d: %v", e.number, e.err) }

func (e *argumentError) Unwrap() error { return e.err }

// ParseArguments takes each argument for one line. BEGIN and COMMIT may be left out.
func ParseArguments(lines []string) (*Arguments, error) {
	a := &Arguments{}
	for i, line := range lines {
		before := len(a.Ops)
		if action, err := a.add(line); err != nil {
			if action != script.Operate && action != script.Nothing {
				before = jsontxn.NoIndex
			}
			return nil, &argumentError{number: i + 1, op: before, err: err}
		}
	}
	if a.Begin.Action != script.Begin {
		return nil, errors.New("there is nothing to run: give each command as an argument, such as 'BALANCE A.alice'")
	}
	return a, nil
}

func (a *Arguments) add(line string) (script.Action, error) {
	if strings.ContainsAny(script.Trim(line), "\r\n") {
		return script.Nothing, errors.New("it has a line break: give each command as an argument of its own")
	}
	c, err := script.Parse(line)
	switch {
	case err != nil:
		return c.Action, err
	case c.Action == script.Nothing || a.Begin.Action == script.Begin:
	case c.Action == script.Begin:
		a.began = true
	default:
		a.Begin.Action = script.Begin
	}
	return c.Action, a.Add(&c)
}

// RunArguments runs the transaction, and prints a reply for each argument and then the outcome, or else the same in JSON. It returns
// program.ErrReported unless the transaction has done what it asked for.
func (c *Console) RunArguments(ctx context.Context, a *Arguments, asJSON bool) error {
	w := whole{commit: a.End != script.Abort, dryRun: a.End == script.Abort}
	known := true
	for i := range a.Ops {
		if branch := a.Ops[i].Branch; branch != "" && known {
			known = c.checkBranch(ctx, branch) == nil // it waits for one that is starting; the coordinator refuses any other
		}
		w.ops = append(w.ops, apiOp(a.Ops[i]))
	}
	var result client.Result
	_, err := c.call(ctx, true, func(ctx context.Context) (err error) {
		result, err = c.client.Run(ctx, w.request(&item{Command: a.Begin}))
		return err
	})
	if asJSON {
		c.say(string(safe.JSON(a.reply(&result, err))))
	} else {
		c.reportArguments(a, &result, err)
	}
	if err := c.out.Flush(); err != nil {
		return fmt.Errorf("writing the replies: %w", err)
	}
	if err != nil {
		return program.ErrReported
	}
	return nil
}

func (c *Console) reportArguments(a *Arguments, result *client.Result, err error) {
	if a.began {
		c.say(script.OK)
	}
	if result.AlreadyCommitted {
		c.replyAgain(result)
	} else {
		for i := range result.Values {
			c.reply(&a.Ops[i], &result.Values[i])
		}
	}
	switch done := len(result.Values); {
	case result.AlreadyCommitted:
		c.say(script.AlreadyCommitted)
	case err == nil && a.End != script.Abort, errors.Is(err, client.ErrValuesLost):
		c.say(script.Committed)
	case errors.Is(err, client.ErrUnknownOutcome):
		c.say(script.Unknown)
	case errors.Is(err, client.ErrNotFound) && done < len(a.Ops):
		c.say(script.NotFound(a.Ops[done].Verb))
	default:
		c.say(script.Aborted)
	}
	if errors.Is(err, client.ErrAborted) {
		c.note("aborted: " + err.Error())
	} else if err != nil {
		c.note(err.Error())
	}
}
