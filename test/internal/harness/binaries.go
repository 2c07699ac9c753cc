// Package harness runs the real programs and real NATS servers on loopback, for the tests that span processes and for
// the benchmarks. Whatever it starts ends with its test, and a program that crashes fails that test.
//
// It may import any package of txbus. Only tests import it.
package harness

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"

	"github.com/txbus/txbus/internal/invariant"
)

// NoRace follows a program's name, to ask for a build without the race detector or cgo, even if the test has them. The race
// detector maps far more memory than the program does, and cgo maps a large stack for each of however many threads the
// machine's load leads to.
const NoRace = "-shipped"

const (
	module = "github.com/txbus/txbus"
	// linkStrict is the linker's flag that makes invariant.Strict true.
	linkStrict = "-ldflags=-X " + module + "/internal/invariant.linkedStrict=1"
)

// packages has the package of each program that Binary can build.
var packages = map[string]string{
	"txbus":       "./cmd/txbus",
	"server":      "./cmd/server",
	"client":      "./cmd/client",
	"orders":      "./examples/orders",
	"crasher":     "./test/internal/harness/testdata/crasher",
	"nats-server": "github.com/nats-io/nats-server/v2",
	"nats":        "github.com/nats-io/natscli/nats@v0.5.0",
}

// Root returns the directory of the main module, also to a test in another module of the repository.
func Root() string { return root() }

var root = sync.OnceValue(func() string {
	cmd := exec.CommandContext(context.Background(), "go", "list", "-m", "-f", "{{.Dir}}", module)
	cmd.Stderr = os.Stderr
	dir, err := cmd.Output()
	if err != nil {
		panic("go list cannot find the module " + module + ": " + err.Error())
	}
	return strings.TrimSpace(string(dir))
})

// Binary returns the path of a program, which it builds the first time. A program of this repository is built as the test is:
// with the race detector if the test has it, and strict if the test has called invariant.SetStrict(true), as a TestMain does.
func Binary(t testing.TB, name string) string {
	t.Helper()
	path, err := buildOf(name).once()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Prepare builds programs, for a TestMain. With empty caches a build would hold up one test while its timers run, and
// starve the others. A failure is left for Binary to report.
func Prepare(names ...string) {
	for _, name := range names {
		_, _ = buildOf(name).once()
	}
}

// Go prepares a go command that compiles as `make` does. Each other setting would compile all of NATS once more.
func Go(verb string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(context.Background(), "go", append([]string{verb, "-trimpath"}, args...)...)
	cmd.Dir, cmd.Env = Root(), append(os.Environ(), "CGO_ENABLED=0")
	return cmd
}

// build is a program, and the way to compile it.
type build struct {
	program      string
	race, strict bool
}

func buildOf(name string) build {
	program, shipped := strings.CutSuffix(name, NoRace)
	b := build{program: program}
	if !b.thirdParty() {
		info, _ := debug.ReadBuildInfo()
		b.race = !shipped && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
		b.strict = invariant.Strict()
	}
	return b
}

func (b build) thirdParty() bool { return !strings.HasPrefix(packages[b.program], "./") }

// built holds a func() (string, error) for each build, which installs it the first time.
var built sync.Map

func (b build) once() (string, error) {
	entry, _ := built.LoadOrStore(b, sync.OnceValues(b.install))
	return entry.(func() (string, error))()
}

// dir differs for each way to compile, so that no suite replaces a program that another is running.
func (b build) dir() string {
	if b.thirdParty() {
		return filepath.Join(Root(), "bin", "tools")
	}
	dir := filepath.Join(Root(), "bin", "test")
	if b.race {
		dir += "-race"
	}
	if b.strict {
		dir += "-strict"
	}
	return dir
}

func (b build) command() *exec.Cmd {
	cmd := Go("install")
	if b.race {
		// With the test's own settings, it shares the test's compiled packages.
		cmd.Args, cmd.Env = []string{"go", "install", "-race"}, os.Environ()
	}
	if b.strict {
		cmd.Args = append(cmd.Args, linkStrict)
	}
	cmd.Args, cmd.Env = append(cmd.Args, packages[b.program]), append(cmd.Env, "GOBIN="+b.dir())
	return cmd
}

func (b build) install() (string, error) {
	pkg, known := packages[b.program]
	if !known {
		return "", fmt.Errorf("the harness cannot build a program named %q", b.program)
	}
	if err := os.MkdirAll(b.dir(), 0o750); err != nil {
		return "", err
	}
	// The tests of other packages build the same programs at the same time.
	path := filepath.Join(b.dir(), b.program)
	lock := flock.New(path + ".lock")
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer func() { _ = lock.Unlock() }()
	// A package at a fixed version never changes, and go install would ask the network about it each time.
	if _, err := os.Stat(path); err == nil && strings.Contains(pkg, "@") {
		return path, nil
	}
	cmd := b.command()
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(cmd.Args, " "), err, out)
	}
	return path, nil
}
