package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/serve"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/tools/trace"
)

type tapCommand struct {
	Txn     string `placeholder:"ID" help:"Only this transaction, such as tx42 or tx42@A-k3x9q2m1."`
	Branch  string `placeholder:"NAME" help:"Only messages from, to or about this branch."`
	Key     string `placeholder:"KEY" help:"Only transactions that use this key, such as A.foo."`
	All     bool   `help:"Also show heartbeats, probes, the deadlock detector, and events and changes as they are sent."`
	JSON    bool   `name:"json" xor:"form" help:"Write a JSON object for each message."`
	Mermaid bool   `xor:"form" help:"Write a Mermaid sequence diagram."`
	Count   int    `placeholder:"N" help:"Stop after N messages."`
}

func (c *tapCommand) filter() (f *trace.Filter, err error) {
	f = &trace.Filter{Txn: c.Txn}
	if c.Branch != "" {
		f.Branch, err = bus.BranchName(c.Branch)
		if err != nil {
			return nil, err
		}
	}
	if c.Key != "" {
		branch, name, err := bus.SplitKey(c.Key)
		if err != nil {
			return nil, err
		}
		f.Key = branch + "." + name
	}
	return f, nil
}

func (c *tapCommand) writer(out io.Writer) trace.Writer {
	switch {
	case c.JSON:
		return trace.JSON(out)
	case c.Mermaid:
		return trace.Mermaid(out)
	}
	return trace.Lines(out, term.IsTerminal(int(os.Stdout.Fd())) && os.Getenv("NO_COLOR") == "")
}

func (c *tapCommand) Run(ctx context.Context, g *globals) error {
	filter, err := c.filter()
	if err != nil {
		return err
	}
	conn, err := g.connect(ctx, connect.Options{Name: "txbus tap", Logger: serve.NewLogger(slog.LevelWarn), Optional: trace.Inboxes})
	if err != nil {
		return err
	}
	defer natsconn.CloseConn(conn)
	tap, err := trace.Listen(conn, g.Prefix, c.All, trace.Inboxes)
	if err != nil {
		return err
	}
	defer tap.Close()
	tell("listening on %s", strings.Join(tap.Subjects(), " "))
	out := bufio.NewWriter(os.Stdout)
	w := c.writer(out)
	for shown := 0; ; {
		if !tap.Pending() {
			if err := out.Flush(); err != nil {
				return err
			}
		}
		events, dropped, ok := tap.Next(ctx)
		if dropped > 0 {
			w.Dropped(dropped)
		}
		for i := 0; i < len(events) && ok; i++ {
			if e := &events[i]; (c.All || !e.IsHousekeeping()) && filter.Match(e) {
				w.Event(e)
				shown++
				ok = shown != c.Count
			}
		}
		if !ok {
			return out.Flush()
		}
	}
}

type decodeCommand struct{}

// maxPayload is the most that a NATS server can be configured to carry.
const maxPayload = 64 << 20

// Run succeeds on any payload: nats sub would otherwise show its complaint in place of the message.
func (decodeCommand) Run() error {
	payload, err := io.ReadAll(io.LimitReader(os.Stdin, maxPayload))
	if err != nil {
		return err
	}
	out := bufio.NewWriter(os.Stdout)
	var decoder bus.Decoder
	if !bus.IsFrame(payload) {
		for line := range strings.Lines(string(payload)) {
			_, _ = fmt.Fprintln(out, safe.Text(strings.TrimRight(line, "\r\n")))
		}
	} else if frame, err := decoder.Decode(payload); errors.Is(err, bus.ErrPiece) {
		_, _ = fmt.Fprintln(out, "a piece of a larger frame, which txbus tap puts together")
	} else if err != nil {
		_, _ = fmt.Fprintln(out, safe.Text(err.Error()))
	} else {
		for i := range frame.Messages {
			m := &frame.Messages[i]
			_, _ = fmt.Fprintln(out, frame.From+":", strings.TrimSpace(m.Label()+" "+m.Content()))
		}
	}
	return out.Flush()
}
