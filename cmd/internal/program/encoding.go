package program

import (
	"errors"
	"fmt"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/textfile"
)

// TextFlags is the flags of a program that reads files.
type TextFlags struct {
	Encoding Encoding `placeholder:"NAME" help:"The encoding of input that has no byte-order mark, such as windows-1252 or utf-16le (default: UTF-8)."`
}

// Encoding is one that a user has named. The zero value is UTF-8.
type Encoding struct{ encoding.Encoding }

// UnmarshalText accepts the names that browsers know, and IANA's, which include the code pages of DOS.
func (e *Encoding) UnmarshalText(name []byte) error {
	for _, index := range []func(string) (encoding.Encoding, error){htmlindex.Get, ianaindex.IANA.Encoding} {
		if named, err := index(string(name)); err == nil && named != nil && named != encoding.Replacement {
			e.Encoding = named
			return nil
		}
	}
	return fmt.Errorf("unknown encoding %s: give a name such as windows-1252, windows-1251, cp850, shift_jis or utf-16le", safe.Brief(string(name)))
}

// AdviseEncoding adds the remedy to a textfile.EncodingError. It returns any other error as it is.
func AdviseEncoding(err error) error {
	if _, ok := errors.AsType[textfile.EncodingError](err); ok {
		return fmt.Errorf("%w: save it as UTF-8, or name its encoding with --encoding, such as windows-1252 or utf-16le", err)
	}
	return err
}
