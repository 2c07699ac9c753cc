package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/cmd/internal/program"
)

type topCommand struct {
	Branches []string `arg:"" optional:"" name:"branch" help:"Show only these branches."`
	Limit    int      `default:"20" help:"Show at most this many keys; 0 shows all that the branches list."`
	asJSON
}

func (c *topCommand) Run(ctx context.Context, g *globals) (err error) {
	if c.Limit < 0 {
		return errors.New("--limit must not be negative")
	}
	for i, name := range c.Branches {
		c.Branches[i], err = bus.BranchName(name)
		if err != nil {
			return err
		}
	}
	return g.inspect(ctx, func(conn *nats.Conn, subjects bus.Subjects) error {
		status, err := inspect.Survey(ctx, conn, subjects, true, nil)
		if err != nil {
			return err
		}
		top := status.Top(c.Branches, c.Limit)
		if len(top.Branches)+len(top.Unanswered)+len(top.Untold) == 0 {
			return fmt.Errorf("no branch answers on %s", subjects.Inspect())
		}
		tellGaps(top)
		if err := c.print(top); err != nil || len(top.Branches) > 0 {
			return err
		}
		return program.ErrReported
	})
}

// tellGaps names the branches of which something is not shown.
func tellGaps(top *inspect.Top) {
	if len(top.Unanswered) > 0 {
		tell("no owner answers for branch %s, so no key is shown there", safe.Text(strings.Join(top.Unanswered, ", ")))
	}
	if len(top.Untold) > 0 {
		tell("branch %s sends no figures: max_payload is too small", safe.Text(strings.Join(top.Untold, ", ")))
	}
	for _, b := range top.Branches {
		if b.Truncated {
			tell("branch %s has more contended keys than fit max_payload", safe.Text(b.Branch))
		}
	}
}

func (c *topCommand) print(top *inspect.Top) error {
	if c.JSON {
		data, err := json.MarshalIndent(top, "", "  ")
		if err == nil {
			_, err = fmt.Printf("%s\n", safe.JSON(data))
		}
		return err
	}
	if len(top.Keys) == 0 {
		if len(top.Branches) == 0 || slices.ContainsFunc(top.Branches, func(b inspect.Coverage) bool { return b.Truncated }) {
			return nil // tellGaps has said why
		}
		return printTable([][]string{{"nothing has waited for a lock " + covered(top.Branches)}})
	}
	rows := [][]string{{"KEY", "WAITS", "WAITED", "WOUNDS", "REFUSALS", "WAITING NOW"}}
	for _, k := range top.Keys {
		rows = append(rows, []string{k.Key, fmt.Sprint(k.Waits), rounded(k.Waited), fmt.Sprint(k.Wounds), fmt.Sprint(k.Refusals), fmt.Sprint(k.Waiting)})
	}
	footer := covered(top.Branches)
	if top.Omitted > 0 {
		footer += fmt.Sprintf("; --limit 0 shows %d more", top.Omitted)
	}
	return printTable(append(rows, nil, []string{footer}))
}

// covered says what the figures are of, such as "in the last 7m3s on A, B and 12s on C". Periods that differ by less than a
// second count as one.
func covered(branches []inspect.Coverage) string {
	rest := slices.SortedFunc(slices.Values(branches), func(a, b inspect.Coverage) int { return cmp.Compare(b.Period, a.Period) })
	var groups []string
	for len(rest) > 0 {
		period := rest[0].Period
		var names []string
		for ; len(rest) > 0 && period-rest[0].Period < time.Second; rest = rest[1:] {
			names = append(names, rest[0].Branch)
		}
		slices.Sort(names)
		groups = append(groups, max(period.Round(time.Second), time.Second).String()+" on "+strings.Join(names, ", "))
	}
	return "in the last " + strings.Join(groups, " and ")
}

// rounded keeps three digits or so.
func rounded(d time.Duration) string {
	unit := time.Microsecond
	for unit < time.Second && d >= 1000*unit {
		unit *= 10
	}
	return d.Round(unit).String()
}
