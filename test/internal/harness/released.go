package harness

import (
	"os/exec"
	"path/filepath"
	"testing"
)

// Released builds one of the programs of a commit, for a benchmark to compare the tree's speed with, and returns its path.
// It takes no test: those must run without git's history.
func Released(b *testing.B, commit, name string) string {
	b.Helper()
	source, program := b.TempDir(), filepath.Join(b.TempDir(), name)
	archive, build := filepath.Join(source, "source.tar"), Go("build", "-buildvcs=false", "-o", program, "./cmd/"+name)
	build.Dir = source
	for _, cmd := range []*exec.Cmd{
		exec.CommandContext(b.Context(), "git", "-C", Root(), "archive", "-o", archive, commit),
		exec.CommandContext(b.Context(), "tar", "-C", source, "-xf", archive),
		build,
	} {
		if out, err := cmd.CombinedOutput(); err != nil {
			b.Fatalf("%v: %v\n%s", cmd.Args, err, out)
		}
	}
	return program
}
