package embedded

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

const (
	lockFile = "txbus.lock"
	private  = 0o700
)

// reserveDataDir creates and locks the directory for JetStream's files. Each server of a mesh has a subdirectory, so that all may be
// given the same root. The lock ends with the process, however it ends.
func (p *plan) reserveDataDir(root string) (dir string, release func(), err error) {
	dir = filepath.Join(root, p.subdir)
	if err := p.checkLayout(root, dir); err != nil {
		return "", nil, err
	}
	// A directory that was there before keeps its mode, since it may hold other things. All the data is in this part of it.
	store := filepath.Join(dir, "jetstream")
	if err := cmp.Or(os.MkdirAll(store, private), os.Chmod(store, private)); err != nil {
		return "", nil, fmt.Errorf("cannot create the data directory: %w", err)
	}
	lock := flock.New(filepath.Join(dir, lockFile))
	switch locked, err := lock.TryLock(); {
	case err != nil:
		return "", nil, fmt.Errorf("cannot lock the data directory: %w", err)
	case !locked:
		return "", nil, fmt.Errorf("data directory %s is in use by another process", dir)
	}
	release = func() { _ = lock.Unlock() }
	if err := p.recordLayout(dir); err != nil {
		release()
		return "", nil, fmt.Errorf("cannot write to the data directory: %w", err)
	}
	return dir, release, nil
}
