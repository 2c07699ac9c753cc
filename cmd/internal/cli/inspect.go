package cli

import (
	"context"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/natsconn"
)

type asJSON struct {
	JSON bool `name:"json" help:"Print JSON."`
}

// inspect calls run with a connection to NATS, and no client.
func (g *globals) inspect(ctx context.Context, run func(*nats.Conn, bus.Subjects) error) error {
	conn, err := g.connect(ctx, connect.Options{Name: "txbus inspect"})
	if err != nil {
		return err
	}
	defer natsconn.CloseConn(conn)
	subjects, err := g.Subjects()
	if err != nil {
		return err
	}
	return run(conn, subjects)
}

// printTable aligns rows. Whatever the nodes say is made safe for a terminal.
func printTable(rows [][]string) error {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = safe.Text(row[i])
		}
		_, _ = fmt.Fprintln(w, strings.TrimRight(strings.Join(row, "\t"), "\t")) // Flush reports it
	}
	return w.Flush()
}

type locksCommand struct{ asJSON }

func (c *locksCommand) Run(ctx context.Context, g *globals) error {
	return g.inspect(ctx, func(conn *nats.Conn, subjects bus.Subjects) error {
		status, err := inspect.Survey(ctx, conn, subjects, true, nil)
		if err != nil {
			return err
		}
		if len(status.Nodes) == 0 {
			return fmt.Errorf("no node answers on %s", subjects.Inspect())
		}
		locks, truncated := status.Locks()
		if truncated {
			tell("there are more locks than are shown")
		}
		if len(status.Unowned) > 0 {
			tell("no owner answers for branch %s, so no lock is shown there", safe.Text(strings.Join(status.Unowned, ", ")))
		}
		if c.JSON {
			return printJSON(locks)
		}
		if len(locks) == 0 {
			return printTable([][]string{{"no locks"}})
		}
		rows := [][]string{{"KEY", "TRANSACTION", "MODE", "AGE", "STATE"}}
		for _, l := range locks {
			rows = append(rows, []string{l.Key, l.Txn, l.Mode, l.Age.Round(time.Millisecond).String(), lockState(&l)})
		}
		return printTable(rows)
	})
}

func lockState(l *inspect.Lock) string {
	switch {
	case l.WaitsFor != "":
		return "waits for " + l.WaitsFor
	case l.Missing != "":
		return "holds, " + l.State + " until branch " + l.Missing + " is back"
	}
	return "holds, " + l.State
}

type abortCommand struct {
	Txn string `arg:"" help:"The transaction, as txbus locks shows it."`
	asJSON
}

func (c *abortCommand) Run(ctx context.Context, g *globals) error {
	return g.inspect(ctx, func(conn *nats.Conn, subjects bus.Subjects) error {
		id, why := inspect.Abort(ctx, conn, subjects, c.Txn)
		if !c.JSON {
			if why != nil {
				return why
			}
			return printTable([][]string{{"aborted " + id}})
		}
		result := struct {
			Txn     string `json:"txn"`
			Aborted bool   `json:"aborted"`
			Why     string `json:"why,omitempty"`
		}{Txn: id, Aborted: why == nil}
		if why != nil {
			result.Why = why.Error()
		}
		if err := printJSON(result); err != nil || why == nil {
			return err
		}
		return program.ErrReported
	})
}
