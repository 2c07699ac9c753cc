//go:build !linux

package crash

import (
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

func fillDisk(t *testing.T, _ *harness.Process) (restore func()) {
	t.Helper()
	t.Log("a full disk is tested on Linux only")
	return nil
}
