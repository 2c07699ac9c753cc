package backup

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Draft is a file that gets its name only once it is complete and synced. Only its owner may read it.
type Draft struct {
	*os.File
	path    string
	replace bool
}

var errExists = errors.New("it exists: choose another name, or give --force to replace it")

// Create makes a Draft beside path. A file that is there stays, unless it is to replace that. Discard must follow.
func Create(path string, replace bool) (*Draft, error) {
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
	return &Draft{File: f, path: path, replace: replace}, nil
}

func (d *Draft) empty() error {
	_, err := d.Seek(0, io.SeekStart)
	return errors.Join(err, d.Truncate(0))
}

// Keep gives the file its name.
func (d *Draft) Keep() error {
	if err := errors.Join(d.Sync(), d.Close()); err != nil {
		return err
	}
	if err := d.reserve(); err != nil {
		return err
	}
	if err := os.Rename(d.Name(), d.path); err != nil {
		return err
	}
	// Some systems cannot sync a directory. A crash then leaves the file whole, under one name or the other.
	if dir, err := os.Open(filepath.Dir(d.path)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return nil
}

// reserve takes the name, unless another backup has meanwhile.
func (d *Draft) reserve() error {
	if d.replace {
		return nil
	}
	f, err := os.OpenFile(d.path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	switch {
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("%s: %w", d.path, errExists)
	case err != nil:
		return err
	}
	return f.Close()
}

// Discard removes the file, unless it has been kept.
func (d *Draft) Discard() { _, _ = d.Close(), os.Remove(d.Name()) }

// withoutPath leaves out a name that the message has already.
func withoutPath(err error) error {
	if path := new(fs.PathError); errors.As(err, &path) {
		return path.Err
	}
	return err
}
