// Package program is what the three programs' mains share: flags, signals, stderr, the version, and how a
// failure becomes one line and an exit status. It does not link the NATS server.
package program

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// version is set by the Makefile. Otherwise the module's version stands in.
var version string

// Exit statuses.
const (
	statusFailure = 1
	statusUsage   = 2
)

// ErrReported ends a program with a failure that it has already explained.
var ErrReported = errors.New("failed")

// Version returns the program's version.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	if version == "" {
		return "devel"
	}
	return version
}

type failKey struct{}

// failure is the cause of a context that Fail has ended.
type failure struct{ error }

// Fail ends the context that Main made, from any goroutine. The program reports err, in place of whatever
// the interruption makes it return.
func Fail(ctx context.Context, err error) {
	if cancel, ok := ctx.Value(failKey{}).(context.CancelCauseFunc); ok {
		cancel(failure{err})
	}
}

// Main parses the command line into grammar, runs the chosen command's Run method, and exits. Run may take
// a context.Context, which ends on SIGINT or SIGTERM. Each flag also reads TXBUS_<FLAG>.
func Main(name, description string, grammar any, options ...kong.Option) {
	status := run(name, description, grammar, options)
	flushStderr()
	os.Exit(status)
}

func run(name, description string, grammar any, options []kong.Option) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	ctx = context.WithValue(ctx, failKey{}, cancel)

	parser := kong.Must(grammar, append(options, kong.Name(name), kong.Description(description), kong.DefaultEnvars("TXBUS"),
		kong.Vars{"version": name + " " + Version()}, kong.BindTo(ctx, (*context.Context)(nil)),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}))...)
	// A wrapper's TXBUS_DEADLOCK=$MODE with no mode means the default.
	for _, variable := range os.Environ() {
		if name, empty := strings.CutSuffix(variable, "="); empty && strings.HasPrefix(name, "TXBUS_") {
			_ = os.Unsetenv(name) // it fails only for a name that could not have been set
		}
	}
	command, err := parse(parser, os.Args[1:])
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s (see %s --help)\n", name, oneLine(err), name)
		return statusUsage
	}
	err = command.Run()
	if f := (failure{}); errors.As(context.Cause(ctx), &f) {
		err = f.error
	} else if ctx.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(ctx))) {
		err = nil // a signal during start-up
	}
	if err == nil {
		return 0
	}
	if !errors.Is(err, ErrReported) {
		_, _ = fmt.Fprintf(Stderr(), "%s: %s\n", name, oneLine(err)) // there is nowhere else to say that this failed
	}
	return statusFailure
}

// parse also accepts a command's flags before the command.
func parse(parser *kong.Kong, args []string) (*kong.Context, error) {
	if len(parser.Model.Children) > 0 && (len(args) == 0 || args[0] == "help") {
		args = slices.Concat(args[min(len(args), 1):], []string{"--help"})
	}
	command, err := parser.Parse(args)
	for i := 1; err != nil && i < len(args) && strings.HasPrefix(args[0], "-"); i++ {
		if slices.ContainsFunc(parser.Model.Children, func(n *kong.Node) bool { return n.Name == args[i] }) {
			command, err = parser.Parse(slices.Concat(args[i:i+1], args[:i], args[i+1:]))
		}
	}
	return command, err
}

func oneLine(err error) string { return safe.Text(strings.ReplaceAll(err.Error(), "\n", "; ")) }

// Common is the flags of every program.
type Common struct {
	Version kong.VersionFlag `env:"-" help:"Show the version."`
	Prefix  string           `placeholder:"NAME" help:"Put NAME. before every subject, so that deployments can share one NATS."`
}

// Subjects returns the subjects under the prefix.
func (c *Common) Subjects() (bus.Subjects, error) { return bus.NewSubjects(c.Prefix) }
