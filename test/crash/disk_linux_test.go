package crash

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/txbus/txbus/test/internal/harness"
)

// fillDisk makes a process's writes to files fail, as on a full disk, and needs no privilege for it.
func fillDisk(t *testing.T, p *harness.Process) (restore func()) {
	t.Helper()
	limit := func(bytes uint64) {
		if err := unix.Prlimit(p.Cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil); err != nil {
			t.Fatal(err)
		}
	}
	limit(1)
	return func() { limit(unix.RLIM_INFINITY) }
}
