package cli

import (
	"context"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/internal/jsapi"
)

type forgetCommand struct {
	Branch string `arg:"" help:"The branch. Nobody may be serving it."`
	asJSON
}

func (c *forgetCommand) Run(ctx context.Context, g *globals) error {
	branch, err := bus.BranchName(c.Branch)
	if err != nil {
		return err
	}
	return g.inspect(ctx, func(conn *nats.Conn, _ bus.Subjects) error {
		gone, err := inspect.Forget(ctx, conn, g.Prefix, jsapi.Place{Domain: g.NATS.Domain, APIPrefix: g.NATS.APIPrefix}, branch)
		if err != nil {
			return err
		}
		if c.JSON {
			return printJSON(gone)
		}
		lines := [][]string{
			{"forgot branch " + branch + ", which gives up:"},
			{"- its keys, and the money in its accounts: status and export now go on without them"},
			{fmt.Sprintf("- its vote on %d transactions in doubt: each commits if another branch has committed it, and aborts otherwise", gone.InDoubt)},
		}
		if gone.Durable {
			lines = append(lines, []string{"- its log, which will not be served again: if stream " + gone.Stream + " is still there, delete it to use the name anew"})
		}
		return printTable(lines)
	})
}
