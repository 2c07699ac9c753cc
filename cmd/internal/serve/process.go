package serve

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/cmd/internal/web"
)

// HTTPFlags is the flags of a process's HTTP server.
type HTTPFlags struct {
	HTTP      string `name:"http" placeholder:"ADDR" help:"Serve metrics, health checks and the live page here; off for none."`
	HTTPToken string `name:"http-token" placeholder:"TEXT" help:"The token that the live page demands (default: a random one, in the link that is printed)."`
}

// Process is a process's nodes, and its connection to NATS.
type Process struct {
	Conn *nats.Conn
	URL  string
	Page string // the live page's link, with its token, if there is one

	// StopWithin, if it is not zero, is how long Wait lets a stop take. What is left then ends as in a crash, which loses nothing.
	StopWithin time.Duration

	logger *slog.Logger
	nodes  interface {
		Done() <-chan struct{}
		Err() error
	}
	stops   []func() // run in reverse
	printer *printer
}

// expose makes the running nodes known to `nats micro` and over HTTP. If that fails, it stops them.
func (p *Process) expose(ctx context.Context, flags HTTPFlags, o Options) error {
	address := flags.HTTP
	p.logger = o.Logger
	if stop, err := inspect.Advertise(ctx, p.Conn, o.Prefix, program.Version()); err == nil {
		p.stops = append(p.stops, stop)
	} else if ctx.Err() == nil {
		o.Logger.Warn("nats micro will not list this process: " + err.Error())
	}
	if address == "off" || address+o.UsualHTTP == "" {
		return nil
	}
	token, err := connect.SecretText(flags.HTTPToken)
	if err != nil {
		p.Stop()
		return fmt.Errorf("--http-token: %w", err)
	}
	server, err := web.Start(ctx, p.Conn, web.Config{Prefix: o.Prefix, Address: cmp.Or(address, o.UsualHTTP), AnyPort: address == "", Token: token})
	if err != nil {
		p.Stop()
		return err
	}
	p.Page = server.URL()
	p.stops = append(p.stops, server.Stop)
	return nil
}

// ShowPage prints the live page's link, if there is one. Nothing else tells its token.
func (p *Process) ShowPage() {
	if p.Page != "" {
		_, _ = fmt.Fprintln(program.Stderr(), "watch it at", p.Page) // there is nowhere else to say that this failed
	}
}

// Wait runs until ctx ends or a node fails, then stops the process and returns that failure. The program must exit then: a
// further Ctrl-C, or StopWithin, ends the wait for the stop.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
	case <-p.nodes.Done():
	}
	impatient, release := signal.NotifyContext(context.WithoutCancel(ctx), os.Interrupt)
	defer release()
	if ctx.Err() != nil {
		p.logger.Info("stopping; Ctrl-C ends it at once")
	}
	var overdue <-chan time.Time
	if p.StopWithin != 0 {
		overdue = time.After(p.StopWithin)
	}
	stopped := make(chan struct{})
	go func() {
		p.Stop()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-overdue:
	case <-impatient.Done():
	}
	return p.nodes.Err()
}

// Stop ends the nodes and their NATS.
func (p *Process) Stop() {
	for _, stop := range slices.Backward(p.stops) {
		stop()
	}
	p.printer.close()
}
