// Package pack reads and writes msgpack field by field, for frames and log records.
//
// Reflective decoding is unsafe on bytes from the bus: a few bytes can announce a huge array, nesting
// has no limit, and integers overflow silently. Reader checks each of these. The package imports
// only the msgpack library.
package pack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

const (
	// A list starts with room for firstCapacity items at most, and grows by the factor growth. So a false length cannot make it
	// allocate much more than the items that are really there.
	firstCapacity, growth = 64, 4
)

var errTruncated = errors.New("a length exceeds the bytes left")

// Reader decodes one buffer at a time. The first error sticks, and later reads return zero, so a
// caller checks Err once at the end. The zero value is ready for Reset.
type Reader struct {
	src   cursor
	dec   *msgpack.Decoder
	names *[256]string // a cache for Name: the latest name with each hash
	err   error
}

// Reset starts on data.
func (r *Reader) Reset(data []byte) {
	r.src, r.err = cursor{data: data}, nil
	if r.dec == nil {
		// A cursor is an io.ByteScanner, so the decoder reads no further than it is asked to.
		r.dec = msgpack.NewDecoder(&r.src)
		r.names = new([256]string)
	}
}

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// Fail records err, unless it is nil or an earlier error stands.
func (r *Reader) Fail(err error) {
	if r.err == nil && err != nil {
		r.err = err
		r.src.at = len(r.src.data) // so that the fast paths need not check err
	}
}

// End returns the first error, or an error if bytes are left over.
func (r *Reader) End() error {
	if r.err == nil && r.src.Len() > 0 {
		r.err = fmt.Errorf("%d bytes after the end", r.src.Len())
	}
	return r.err
}

// Rest returns the bytes that have not been read.
func (r *Reader) Rest() []byte { return r.src.data[r.src.at:] }

// Pass skips the next value if its encoding is exactly these bytes, and reports whether it did.
func (r *Reader) Pass(encoded string) bool {
	rest, n := r.Rest(), len(encoded)
	// Comparing the last byte first rules out most without a call.
	if n == 0 || n > len(rest) || rest[n-1] != encoded[n-1] || string(rest[:n]) != encoded {
		return false
	}
	r.src.at += n
	return true
}

// peek returns the next type code, or false after an error.
func (r *Reader) peek() (byte, bool) {
	if r.src.Len() == 0 {
		r.Fail(io.ErrUnexpectedEOF)
	}
	if r.err != nil {
		return 0, false
	}
	return r.src.data[r.src.at], true
}

// next returns the next type code, or at the end one that msgpack does not use. It serves the fast paths: nearly all of a frame is
// in a few short forms, and going through the library for each would treble the cost of decoding.
func (r *Reader) next() byte {
	if c := &r.src; uint(c.at) < uint(len(c.data)) {
		return c.data[c.at]
	}
	return 0xc1
}

// Uint reads an integer that is not negative.
func (r *Reader) Uint() uint64 {
	c, code := &r.src, r.next()
	switch rest := c.data[c.at:]; {
	case code <= math.MaxInt8:
		c.at++
		return uint64(code)
	case code == uint32Code && len(rest) > 4:
		c.at += 5
		return uint64(binary.BigEndian.Uint32(rest[1:]))
	case code == uint64Code && len(rest) > 8:
		c.at += 9
		return binary.BigEndian.Uint64(rest[1:])
	case code == uint16Code && len(rest) > 2:
		c.at += 3
		return uint64(binary.BigEndian.Uint16(rest[1:]))
	}
	n := r.anyInt()
	if n < 0 {
		r.Fail(fmt.Errorf("%d is negative", n))
		return 0
	}
	return uint64(n)
}

// Int reads a signed integer.
func (r *Reader) Int() int64 {
	if code := r.next(); code > math.MaxInt8 && code != uint64Code {
		return r.anyInt()
	}
	n := r.Uint()
	if n > math.MaxInt64 {
		r.Fail(errors.New("an integer overflows 64 bits"))
		return 0
	}
	return int64(n)
}

func (r *Reader) anyInt() int64 {
	if _, ok := r.peek(); !ok {
		return 0
	}
	n, err := r.dec.DecodeInt64()
	r.Fail(err)
	return n
}

// Byte reads an integer from 0 to 255.
func (r *Reader) Byte() uint8 {
	n := r.Uint()
	if n > math.MaxUint8 {
		r.Fail(fmt.Errorf("%d does not fit a byte", n))
		return 0
	}
	return uint8(n)
}

// Bool reads a boolean.
func (r *Reader) Bool() bool {
	if r.next() == falseCode {
		r.src.at++
		return false
	}
	if r.err != nil {
		return false
	}
	b, err := r.dec.DecodeBool()
	r.Fail(err)
	return b
}

// Bytes reads a string or binary value. The result shares the buffer given to Reset.
func (r *Reader) Bytes() []byte {
	c, code := &r.src, r.next()
	switch n := int(code - fixedText); {
	case n <= maxFixedText && n < c.Len():
		c.at++
		return r.take(n)
	case code == blob8 && c.Len() > 1 && int(c.data[c.at+1]) < c.Len()-1:
		c.at += 2
		return r.take(int(c.data[c.at-1]))
	case r.err != nil:
		return nil
	}
	return r.take(r.length(r.dec.DecodeBytesLen()))
}

func (r *Reader) take(n int) []byte {
	r.src.at += n
	return r.src.data[r.src.at-n : r.src.at : r.src.at]
}

// Text reads a string or binary value into memory of its own.
func (r *Reader) Text() string {
	if b := r.Bytes(); len(b) > 0 {
		return string(b)
	}
	return ""
}

// Name reads one of the few strings that recur in every frame, and seldom allocates or checks it after
// the first time. An empty name is not checked. All calls on one Reader must pass the same check.
func (r *Reader) Name(check func(string) error) string {
	b := r.Bytes()
	if len(b) == 0 {
		return ""
	}
	cached := &r.names[b[len(b)-1]+b[max(len(b)-2, 0)]*37+b[0]*11]
	if *cached == string(b) {
		return *cached
	}
	name := string(b)
	if err := check(name); err != nil {
		r.Fail(err)
		return ""
	}
	*cached = name
	return name
}

// Array reads the length of an array.
func (r *Reader) Array() int {
	if n := int(r.next() - fixedArray); n <= maxFixedCount && n < r.src.Len() {
		r.src.at++
		return n
	}
	if r.err != nil {
		return 0
	}
	return r.length(r.dec.DecodeArrayLen())
}

// Map reads the number of pairs in a map.
func (r *Reader) Map() int {
	if n := int(r.next() - fixedMap); n <= maxFixedCount && n < r.src.Len() {
		r.src.at++
		return n
	}
	code, ok := r.peek()
	if ok && !isMap(code) {
		r.Fail(fmt.Errorf("type code %#x where a map belongs", code))
	}
	if r.err != nil {
		return 0
	}
	return r.length(r.dec.DecodeMapLen())
}

// Tuple opens an array of n fields, and up to so many optional ones after them. It returns how many of those it has.
func (r *Reader) Tuple(n, optional int) int {
	if r.next() == fixedArray+byte(n) && n <= maxFixedCount {
		r.src.at++
		return 0
	}
	have := r.Array()
	if have < n || have > n+optional {
		r.Fail(fmt.Errorf("%d fields where %d belong", have, n))
		return 0
	}
	return have - n
}

func (r *Reader) length(n int, err error) int {
	r.Fail(err)
	if n > r.src.Len() {
		r.Fail(errTruncated)
	}
	if r.err != nil || n < 0 {
		return 0
	}
	return n
}

func isMap(code byte) bool {
	return msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32
}

// List reads an array with one call of item for each element. An empty array gives nil.
func List[T any](r *Reader, item func(*Reader) T) []T {
	return ListInPlace(r, func(r *Reader, v *T) { *v = item(r) })
}

// ListInPlace is List for elements that are large enough to be worth not copying. Fill is given each as a zero value.
func ListInPlace[T any](r *Reader, fill func(*Reader, *T)) []T {
	n := r.Array()
	if n == 0 {
		return nil
	}
	list := make([]T, 0, min(n, firstCapacity))
	for range n {
		if len(list) == cap(list) {
			// Append would grow a long list by a quarter at a time, and copy all of it five times over.
			list = append(make([]T, 0, min(n, growth*len(list))), list...)
		}
		list = list[:len(list)+1]
		fill(r, &list[len(list)-1])
		if r.err != nil {
			return nil
		}
	}
	return list
}
