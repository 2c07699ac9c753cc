package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/docker/go-units"
	"github.com/nats-io/nats.go"
	"golang.org/x/term"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/internal/jsapi"
)

type forgetCommand struct {
	Branch string `arg:"" help:"The branch. Nobody may be serving it."`
	// A variable that was left in the environment would agree for every branch, unseen.
	Yes bool `short:"y" env:"-" help:"Give the branch and its money up without being asked."`
	asJSON
}

// forgetResult is the JSON form.
type forgetResult struct {
	*inspect.Stakes
	Forgotten bool `json:"forgotten"`
}

func (c *forgetCommand) Run(ctx context.Context, g *globals) error {
	branch, err := bus.BranchName(c.Branch)
	if err != nil {
		return err
	}
	err = g.inspect(ctx, func(conn *nats.Conn, _ bus.Subjects) error {
		f, err := inspect.NewForgetter(conn, g.Prefix, jsapi.Place{Domain: g.NATS.Domain, APIPrefix: g.NATS.APIPrefix}, branch)
		if err != nil {
			return err
		}
		defer f.Close()
		return c.forget(ctx, f)
	})
	if ctx.Err() != nil && errors.Is(err, context.Cause(ctx)) || errors.Is(err, context.Canceled) {
		// Otherwise a signal would end the program with the status 0.
		return errors.New("interrupted: txbus status shows whether branch " + branch + " is still listed")
	}
	return err
}

func (c *forgetCommand) forget(ctx context.Context, f *inspect.Forgetter) error {
	stakes, err := f.Assess(ctx)
	switch {
	case err != nil:
		return err
	case c.Yes:
	case term.IsTerminal(int(os.Stdin.Fd())):
		if !confirmForget(ctx, stakes) {
			return errors.New("branch " + stakes.Branch + " was not forgotten, and nothing has changed")
		}
		stakes, err = f.Reassess(ctx, stakes)
		if err != nil {
			return err
		}
	default:
		refusal := errors.New("nothing has changed: to give up branch " + stakes.Branch + " and its money, run this on a terminal, or add --yes")
		return errors.Join(c.print(forgetResult{stakes, false}, forgetWarning(stakes)), refusal)
	}
	if err := f.Forget(ctx, stakes); err != nil {
		return err
	}
	text := "forgot branch " + stakes.Branch
	if c.Yes {
		text += ", which gives up:\n" + forgetLosses(stakes)
	}
	return c.print(forgetResult{stakes, true}, text)
}

func (c *forgetCommand) print(result forgetResult, text string) error {
	if c.JSON {
		return printJSON(result)
	}
	_, err := fmt.Println(text)
	return err
}

// confirmForget reports whether the user, having seen the stakes, types the branch's name.
func confirmForget(ctx context.Context, s *inspect.Stakes) bool {
	fmt.Fprintf(os.Stderr, "%s\nType the branch's name to forget it: ", forgetWarning(s))
	answer := make(chan string, 1)
	go func() {
		if line, err := bufio.NewReader(os.Stdin).ReadString('\n'); err == nil {
			answer <- line
		}
		close(answer)
	}()
	select {
	case line, entered := <-answer:
		if entered {
			return strings.EqualFold(strings.TrimSpace(line), s.Branch)
		}
	case <-ctx.Done():
	}
	tell("") // ends the prompt's line
	return false
}

func forgetWarning(s *inspect.Stakes) string {
	advice := "If its process is only cut off or paused, it still has its keys: bring it back instead."
	switch {
	case s.Already():
		advice = "It has been forgotten already. To do so again only tells the nodes that have not heard of it."
	case s.Log != nil && s.Log.Entries > 0:
		advice = "Its log is still there: if the branch has only stopped, start it again instead."
	case s.Durable:
		advice = "If its log can come back, wait for that instead."
	}
	return "Forgetting branch " + s.Branch + " cannot be undone. It gives up:\n" + forgetLosses(s) + "\n" + advice
}

func forgetLosses(s *inspect.Stakes) string {
	doubt := fmt.Sprintf("%d transactions in doubt", s.InDoubt)
	if s.MoreInDoubt {
		doubt += ", and on any that other branches have not listed"
	}
	lines := []string{
		"- its keys, and all the money in its accounts, which cannot be counted while it is down: none moves to another branch, " +
			"and status, export and backup go on without it",
		"- its idempotency keys, and any events that it has yet to send",
		"- its vote on " + doubt + ": each commits if another branch has committed it, and aborts otherwise",
	}
	if s.Durable {
		lines = append(lines, "- its log, which is never served again: stream "+s.Stream+describeStoredLog(s),
			"Nothing is deleted. To use the name anew, delete that stream if it is still there.")
	}
	return strings.Join(lines, "\n")
}

func describeStoredLog(s *inspect.Stakes) string {
	switch log := s.Log; {
	case log == nil:
		return " cannot be read (" + safe.Text(s.NoLog) + ")"
	case log.Entries == 0:
		return " is empty"
	default:
		return fmt.Sprintf(" has %d entries in %s, and was last written at %s, %v ago", log.Entries, units.BytesSize(float64(log.Bytes)),
			log.LastWritten.UTC().Format(time.RFC3339), max(time.Since(log.LastWritten), 0).Round(time.Second))
	}
}
