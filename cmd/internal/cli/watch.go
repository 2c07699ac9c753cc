package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/internal/natsconn"
)

type watchCommand struct {
	Keys  string  `arg:"" help:"What the keys start with, such as A.user/; A. is a whole branch."`
	From  *uint64 `placeholder:"SEQ" help:"Begin with this change, with 1 at the first, or with 0 at the oldest that is kept (default: the next)."`
	JSON  bool    `name:"json" help:"Write a JSON object for each change."`
	Count uint    `placeholder:"N" help:"Stop after N changes."`
}

func (c *watchCommand) Run(ctx context.Context, g *globals) error {
	conn, err := g.connect(ctx, connect.Options{Name: "txbus watch"})
	if err != nil {
		return err
	}
	defer natsconn.CloseConn(conn)
	cl, err := client.New(conn, client.Config{Prefix: g.Prefix})
	if err != nil {
		return err
	}
	defer cl.Close()
	from, shown := client.FromNow, uint(0)
	if c.From != nil {
		from = min(*c.From, client.FromNow-1)
	}
	for change, err := range cl.Watch(ctx, c.Keys, from) {
		switch {
		case ctx.Err() != nil:
			return nil // that is how a person ends it
		case errors.Is(err, client.ErrUnavailable) && shown > 0:
			return fmt.Errorf("%w; go on with --from %d", err, from)
		case errors.Is(err, client.ErrChangesGone):
			return fmt.Errorf("%w; changes have expired, or history was off, or the branch has gone back to a copy or been made anew, which may have undone some that you had: read the keys anew in a snapshot, and watch from its POSITION", err)
		case err != nil:
		case c.JSON:
			data, _ := json.Marshal(change) // a change always marshals
			_, err = fmt.Printf("%s\n", safe.JSON(data))
		default:
			_, err = fmt.Println(change)
		}
		from = change.Seq + 1
		shown++
		if err != nil || shown == c.Count {
			return err
		}
	}
	return nil
}
