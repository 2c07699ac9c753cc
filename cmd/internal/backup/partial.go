package backup

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// PartialFile is a file that gets its name only once it is complete and synced. Only its owner may read it.
type PartialFile struct {
	*os.File
	path    string
	replace bool
}

var errExists = errors.New("it exists: choose another name, or give --force to replace it")

// Create makes a PartialFile beside path. A file that is there stays, unless it is to replace that. Discard must follow.
func Create(path string, replace bool) (*PartialFile, error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); path == "-" || path == "" || err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("a backup goes to an ordinary file, which it is written beside and then renamed to")
	}
	if _, err := os.Lstat(path); err == nil && !replace {
		return nil, errExists
	}
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.partial")
	if err != nil {
		return nil, fmt.Errorf("it cannot be written: %w", withoutPath(err))
	}
	return &PartialFile{File: f, path: path, replace: replace}, nil
}

func (f *PartialFile) empty() error {
	_, err := f.Seek(0, io.SeekStart)
	return errors.Join(err, f.Truncate(0))
}

// Keep gives the file its name.
func (f *PartialFile) Keep() error {
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := f.reserve(); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), f.path); err != nil {
		return err
	}
	// Some systems cannot sync a directory. A crash then leaves the file whole, under one name or the other.
	if dir, err := os.Open(filepath.Dir(f.path)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return nil
}

// reserve takes the name, unless another backup has meanwhile.
func (f *PartialFile) reserve() error {
	if f.replace {
		return nil
	}
	placeholder, err := os.OpenFile(f.path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	switch {
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("%s: %w", f.path, errExists)
	case err != nil:
		return err
	}
	return placeholder.Close()
}

// Discard removes the file, unless it has been kept.
func (f *PartialFile) Discard() { _, _ = f.Close(), os.Remove(f.Name()) }

// withoutPath leaves out a name that the message has already.
func withoutPath(err error) error {
	if path := new(fs.PathError); errors.As(err, &path) {
		return path.Err
	}
	return err
}
