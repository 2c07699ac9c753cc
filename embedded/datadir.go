package embedded

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

const lockFile = "txbus.lock"

// claimDataDir creates and locks the directory for JetStream's files. Each server of a mesh has a
// subdirectory, so that all may be given the same root. The lock ends with the process, however it ends.
func claimDataDir(root, subdir string) (dir string, release func(), err error) {
	if err := checkLayout(root, subdir != ""); err != nil {
		return "", nil, err
	}
	dir = filepath.Join(root, subdir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", nil, fmt.Errorf("cannot create the data directory: %w", err)
	}
	lock := flock.New(filepath.Join(dir, lockFile))
	switch locked, err := lock.TryLock(); {
	case err != nil:
		return "", nil, fmt.Errorf("cannot lock the data directory: %w", err)
	case !locked:
		return "", nil, fmt.Errorf("data directory %s is in use by another process", dir)
	}
	return dir, func() { _ = lock.Unlock() }, nil
}

// checkLayout refuses to start empty beside the data of the other kind of cluster.
func checkLayout(root string, mesh bool) error {
	used := func(dir string) bool {
		_, err := os.Stat(filepath.Join(dir, lockFile))
		return err == nil
	}
	if mesh {
		if used(root) {
			return fmt.Errorf("data directory %s belongs to a cluster in one process, not to servers of a mesh", root)
		}
		return nil
	}
	entries, _ := os.ReadDir(root) // if it cannot be read, creating it will say why
	for _, e := range entries {
		if e.IsDir() && used(filepath.Join(root, e.Name())) {
			return fmt.Errorf("data directory %s belongs to servers of a mesh, not to a cluster in one process", root)
		}
	}
	return nil
}
