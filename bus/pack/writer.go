package pack

import (
	"encoding/binary"
	"math"
	"slices"
)

// keepCapacity is the largest buffer that Reset keeps for reuse.
const keepCapacity = 1 << 20

// Writer encodes into a buffer of its own, each value in its shortest form. The library's encoder gives the same bytes, but
// through an io.Writer, which takes three times as long. The zero value is empty.
type Writer struct{ buf []byte }

// NewWriter returns an empty Writer.
func NewWriter() *Writer { return &Writer{} }

// Reset empties the buffer.
func (w *Writer) Reset() {
	if cap(w.buf) > keepCapacity {
		w.buf = nil
	}
	w.buf = w.buf[:0]
}

// Grow makes room for n more bytes at once.
func (w *Writer) Grow(n int) { w.buf = slices.Grow(w.buf, n) }

// Data returns what has been written. It is valid until the next write or Reset.
func (w *Writer) Data() []byte { return w.buf }

// Len returns the number of bytes written.
func (w *Writer) Len() int { return len(w.buf) }

// Truncate keeps the first n bytes.
func (w *Writer) Truncate(n int) { w.buf = w.buf[:n] }

// Raw appends bytes that are msgpack already.
func (w *Writer) Raw(b []byte) { w.buf = append(w.buf, b...) }

// Uint writes an unsigned integer.
func (w *Writer) Uint(n uint64) {
	if n > math.MaxInt8 {
		w.long(n)
		return
	}
	w.buf = append(w.buf, byte(n))
}

func (w *Writer) long(n uint64) {
	switch {
	case n <= math.MaxUint8:
		w.buf = append(w.buf, uint8Code, byte(n))
	case n <= math.MaxUint16:
		w.buf = append(w.buf, uint16Code, byte(n>>8), byte(n))
	case n <= math.MaxUint32:
		w.buf = append(w.buf, uint32Code, byte(n>>24), byte(n>>16), byte(n>>8), byte(n))
	default:
		w.buf = append(w.buf, uint64Code, 0, 0, 0, 0, 0, 0, 0, 0)
		binary.BigEndian.PutUint64(w.buf[len(w.buf)-8:], n)
	}
}

// Int writes a signed integer.
func (w *Writer) Int(n int64) {
	switch {
	case n >= 0:
		w.Uint(uint64(n))
	case n >= -32:
		w.buf = append(w.buf, byte(n))
	case n >= math.MinInt8:
		w.buf = append(w.buf, int8Code, byte(n))
	case n >= math.MinInt16:
		w.buf = binary.BigEndian.AppendUint16(append(w.buf, int16Code), uint16(n))
	case n >= math.MinInt32:
		w.buf = binary.BigEndian.AppendUint32(append(w.buf, int32Code), uint32(n))
	default:
		w.buf = binary.BigEndian.AppendUint64(append(w.buf, int64Code), uint64(n))
	}
}

// Key writes the number of a map's field, which must be below 128.
func (w *Writer) Key(n uint8) { w.buf = append(w.buf, n) }

// Byte writes n as an integer.
func (w *Writer) Byte(n uint8) { w.Uint(uint64(n)) }

// Bool writes a boolean.
func (w *Writer) Bool(b bool) {
	code := falseCode
	if b {
		code = trueCode
	}
	w.buf = append(w.buf, code)
}

// Text writes s, which must be UTF-8, as a string.
func (w *Writer) Text(s string) {
	if len(s) <= maxFixedText {
		w.buf = append(w.buf, fixedText|byte(len(s)))
	} else {
		w.size(text8, len(s))
	}
	w.buf = append(w.buf, s...)
}

// Blob writes s, which may hold any bytes, as a binary value.
func (w *Writer) Blob(s string) {
	w.size(blob8, len(s))
	w.buf = append(w.buf, s...)
}

// Bytes writes head and then tail as one binary value.
func (w *Writer) Bytes(head, tail []byte) {
	w.size(blob8, len(head)+len(tail))
	w.buf = append(append(w.buf, head...), tail...)
}

// size writes a length of one byte behind code8, or a longer one behind one of the two codes after that.
func (w *Writer) size(code8 byte, n int) {
	if n > math.MaxUint8 {
		w.count(code8+1, n)
		return
	}
	w.buf = append(w.buf, code8, byte(n))
}

// count writes a length of two bytes behind code16, or one of four behind the next code.
func (w *Writer) count(code16 byte, n int) {
	if n <= math.MaxUint16 {
		w.buf = binary.BigEndian.AppendUint16(append(w.buf, code16), uint16(n))
	} else {
		w.buf = binary.BigEndian.AppendUint32(append(w.buf, code16+1), uint32(n))
	}
}

// Array opens an array of n elements.
func (w *Writer) Array(n int) {
	if n > maxFixedCount {
		w.count(array16, n)
		return
	}
	w.buf = append(w.buf, fixedArray|byte(n))
}

// BeginMap opens a map whose pairs have yet to be counted, and returns its offset for EndMap.
func (w *Writer) BeginMap() int {
	w.buf = append(w.buf, fixedMap)
	return len(w.buf) - 1
}

// EndMap gives a map its count, of at most 65,535 pairs.
func (w *Writer) EndMap(at, n int) {
	if n <= maxFixedCount {
		w.buf[at] |= byte(n)
		return
	}
	w.buf[at] = map16
	w.buf = slices.Insert(w.buf, at+1, byte(n>>8), byte(n))
}

// Each writes list as an array, with one call of item for each element.
func Each[T any](w *Writer, list []T, item func(*Writer, *T)) {
	w.Array(len(list))
	for i := range list {
		item(w, &list[i])
	}
}
