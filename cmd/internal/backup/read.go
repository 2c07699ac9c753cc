package backup

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"
	"os"
	"slices"

	"github.com/txbus/txbus/bus/pack"
)

// File is a backup that has been found whole.
type File struct {
	Contents

	file   *os.File
	size   int64
	id     string         // its last checksum
	blocks map[string]int // how many each branch has, in the order of a restore
	// changeBytes is about what restoring all of it adds to the stream of changes.
	changeBytes int64
}

// Open checks all of a file. Close must follow.
func Open(ctx context.Context, path string, progress func(Counts)) (*File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("it cannot be read: %w", withoutPath(err))
	}
	f := &File{file: file}
	info, err := file.Stat()
	switch {
	case err != nil:
	case !info.Mode().IsRegular():
		err = errors.New("it is not an ordinary file, which a restore reads more than once")
	default:
		f.size = info.Size()
		err = f.check(ctx, file, progress)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// IsBackup reports whether a file starts as a backup does.
func IsBackup(start []byte) bool { return bytes.HasPrefix(start, []byte(magic)) }

// Close closes the file.
func (f *File) Close() { _ = f.file.Close() } // it was only read

// check also makes sure that every block would be taken as a transaction.
func (f *File) check(ctx context.Context, in io.Reader, progress func(Counts)) (err error) {
	f.blocks = map[string]int{}
	last := map[string]string{}
	f.id, err = readAll(in, &f.Contents, func(b *block) error {
		if !slices.Contains(f.Branches, b.branch) {
			return fmt.Errorf("it has keys of branch %s, which it does not list", b.branch)
		}
		if err := b.check(); err != nil {
			return err
		}
		for _, rec := range b.records {
			if rec.kind == idempotencyRecord || rec.kind == event {
				continue
			}
			if rec.name <= last[b.branch] {
				return fmt.Errorf("%s.%s is out of order", b.branch, rec.name)
			}
			last[b.branch] = rec.name
		}
		for pass := range passes {
			if b.only(pass) != nil {
				f.blocks[b.branch]++
			}
		}
		f.add(b)
		f.changeBytes += b.changeBytes()
		progress(f.Counts)
		return context.Cause(ctx)
	})
	return err
}

// each gives the blocks in the order of a restore.
func (f *File) each(take func(*block) error) error {
	for pass, needed := range [passes]bool{keysPass: true, holdsPass: f.Holds > 0, eventsPass: f.Events > 0} {
		if !needed {
			continue
		}
		if err := f.readAgain(func(b *block) error {
			b = b.only(pass)
			if b == nil {
				return nil
			}
			return take(b)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) readAgain(take func(*block) error) error {
	var head Contents
	id, err := readAll(io.NewSectionReader(f.file, 0, math.MaxInt64), &head, func(b *block) error {
		if !head.Taken.Equal(f.Taken) {
			return errChanged
		}
		return take(b)
	})
	if err == nil && id != f.id {
		return errChanged
	}
	return err
}

var (
	errChanged = errors.New("the file has changed since it was checked")
	errForeign = errors.New("it is not a txbus backup: unpack one that is compressed or encrypted, and give the files of txbus export to txbus import")
)

// readAll gives each block to take, once its checksum has been found right. It returns the last checksum.
func readAll(in io.Reader, head *Contents, take func(*block) error) (id string, err error) {
	r := &reader{in: bufio.NewReader(in), hash: sha256.New()}
	if err := r.begin(); err != nil {
		return "", err
	}
	for first := true; ; first = false {
		body, err := r.next()
		switch {
		case err != nil:
			return "", err
		case len(body) == 0 && !first:
			return hex.EncodeToString(r.check), r.end()
		case first:
			err = decode(body, head.readHead)
		default:
			b := &block{}
			err = decode(body, b.read)
			if err == nil {
				err = take(b)
			}
		}
		if err != nil {
			return "", err
		}
	}
}

func decode(body []byte, read func(*pack.Reader)) error {
	var r pack.Reader
	r.Reset(body)
	read(&r)
	return r.End()
}

// reader is the reverse of writer.
type reader struct {
	in     *bufio.Reader
	hash   hash.Hash
	offset int64
	check  []byte // the latest
}

func (r *reader) take(n int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r.in, int64(n))) // a damaged length must not be allocated
	r.offset += int64(len(data))
	r.hash.Write(data)
	switch {
	case err != nil:
		return data, fmt.Errorf("it cannot be read: %w", withoutPath(err))
	case len(data) < n:
		return data, fmt.Errorf("it is cut short or damaged: it ends after %d bytes, before the backup does", r.offset)
	}
	return data, nil
}

func (r *reader) begin() error {
	start, err := r.take(len(magic) + 4)
	switch {
	case !bytes.HasPrefix([]byte(magic), start[:min(len(start), len(magic))]):
		return errForeign
	case err != nil:
		return err
	}
	if v := binary.BigEndian.Uint32(start[len(magic):]); v != version {
		return fmt.Errorf("it has version %d, and this program reads version %d: it is damaged, or needs a newer txbus", v, version)
	}
	return nil
}

func (r *reader) next() (body []byte, err error) {
	damaged := fmt.Errorf("it is damaged: the block at byte %d does not match its checksum", r.offset)
	length, err := r.take(4)
	if err != nil {
		return nil, err
	}
	if binary.BigEndian.Uint32(length) > maxBlockBytes {
		return nil, damaged
	}
	body, err = r.take(int(binary.BigEndian.Uint32(length)))
	if err != nil {
		return nil, err
	}
	want := r.hash.Sum(nil)[:checkBytes]
	r.check, err = r.take(checkBytes)
	if err == nil && !bytes.Equal(r.check, want) {
		err = damaged
	}
	return body, err
}

func (r *reader) end() error {
	if _, err := r.in.Peek(1); err == nil {
		return fmt.Errorf("it is damaged: it goes on after the backup ends, at byte %d", r.offset)
	}
	return nil
}
