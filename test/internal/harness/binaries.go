// Package harness runs the real programs and real NATS servers on loopback, for the end-to-end, crash and chaos
// tests and the benchmarks. Whatever it starts ends with its test.
package harness

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"
)

// Shipped asks for a build as users get it. The race detector maps far more memory than the program does, and cgo
// maps a large stack for each of however many threads the machine's load leads to.
const Shipped = "-shipped"

const natsCLI = "github.com/nats-io/natscli/nats@v0.5.0"

// Root returns the module's directory.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	if !filepath.IsAbs(file) {
		panic("the harness finds the module by its own path, so these tests cannot be built with -trimpath")
	}
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// built holds a func() (string, error) for each program, which builds it the first time.
var built sync.Map

// Binary returns the path of txbus, server, client, nats-server, nats or the example orders. The first three are built from the tree, with
// the race detector if the test has it, unless the name ends in Shipped.
func Binary(t testing.TB, name string) string {
	t.Helper()
	path, err := buildOnce(name)
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Prepare builds programs, for a TestMain. With cold caches a build takes minutes, and would hold up one test while
// its timers run, and starve the others. A failure is left for Binary to report.
func Prepare(names ...string) {
	for _, name := range names {
		_, _ = buildOnce(name)
	}
}

func buildOnce(name string) (string, error) {
	entry, _ := built.LoadOrStore(name, sync.OnceValues(func() (string, error) { return build(name) }))
	return entry.(func() (string, error))()
}

// Go prepares a go command that compiles as `make` does. Each other setting would compile all of NATS once more.
func Go(verb string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(context.Background(), "go", append([]string{verb, "-trimpath"}, args...)...)
	cmd.Dir, cmd.Env = Root(), append(os.Environ(), "CGO_ENABLED=0")
	return cmd
}

func build(name string) (string, error) {
	dir, cmd := filepath.Join(Root(), "bin", "tools"), Go("install", natsCLI)
	switch name {
	case "nats":
		if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
			return filepath.Join(dir, name), nil
		}
	case "orders":
		dir, cmd = filepath.Join(Root(), "bin", "test"), Go("install", "./examples/orders")
	case "nats-server":
		cmd = Go("install", "github.com/nats-io/nats-server/v2")
	default:
		var shipped bool
		name, shipped = strings.CutSuffix(name, Shipped)
		dir, cmd = filepath.Join(Root(), "bin", "test"), Go("install", "./cmd/"+name)
		if info, _ := debug.ReadBuildInfo(); !shipped && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			dir, cmd.Args, cmd.Env = dir+"-race", []string{"go", "install", "-race", "./cmd/" + name}, os.Environ()
		}
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	// The tests of other packages build the same programs at the same time.
	lock := flock.New(filepath.Join(dir, name+".lock"))
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer func() { _ = lock.Unlock() }()
	cmd.Env = append(cmd.Env, "GOBIN="+dir)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(cmd.Args, " "), err, out)
	}
	return filepath.Join(dir, name), nil
}
