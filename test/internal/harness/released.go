package harness

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/gofrs/flock"
)

// Format1 is the commit that was released with log format 1.
const Format1 = "8532d3a"

var released sync.Map

// Released returns the path of txbus, server or client as a commit built it. A tree without git's history cannot have
// it, which fails the test in CI and skips it elsewhere.
func Released(t testing.TB, commit, name string) string {
	t.Helper()
	if exec.CommandContext(t.Context(), "git", "-C", Root(), "cat-file", "-e", commit+"^{commit}").Run() != nil && os.Getenv("CI") == "" {
		t.Skipf("this needs git, and a clone that has commit %s", commit)
	}
	dir, err := PrepareReleased(commit)
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, name)
}

// PrepareReleased builds a commit's programs once, as Prepare does, and returns their directory.
func PrepareReleased(commit string) (string, error) {
	entry, _ := released.LoadOrStore(commit, sync.OnceValues(func() (string, error) { return buildReleased(commit) }))
	return entry.(func() (string, error))()
}

func buildReleased(commit string) (string, error) {
	dir := filepath.Join(Root(), "bin", "released", commit)
	if err := os.MkdirAll(filepath.Dir(dir), 0o750); err != nil {
		return "", err
	}
	lock := flock.New(dir + ".lock")
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer func() { _ = lock.Unlock() }()
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	source, err := os.MkdirTemp("", "txbus-"+commit)
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(source) }()
	archive, build := filepath.Join(source, "source.tar"), Go("build", "-buildvcs=false", "-o", dir+".new/", "./cmd/...")
	build.Dir = source
	for _, cmd := range []*exec.Cmd{
		exec.CommandContext(context.Background(), "git", "-C", Root(), "archive", "-o", archive, commit),
		exec.CommandContext(context.Background(), "tar", "-C", source, "-xf", archive),
		build,
	} {
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%v: %w\n%s", cmd.Args, err, out)
		}
	}
	return dir, os.Rename(dir+".new", dir)
}
