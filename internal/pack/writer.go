package pack

import (
	"bytes"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// keepCapacity is the largest buffer that Reset keeps for reuse.
const keepCapacity = 1 << 20

// Writer encodes into a buffer of its own. Writing to memory cannot fail, so its methods drop the
// encoder's errors. Make one with NewWriter.
type Writer struct {
	buf bytes.Buffer
	enc *msgpack.Encoder
}

// NewWriter returns an empty Writer.
func NewWriter() *Writer {
	w := &Writer{}
	w.enc = msgpack.NewEncoder(&w.buf)
	return w
}

// Reset empties the buffer.
func (w *Writer) Reset() {
	if w.buf.Cap() > keepCapacity {
		w.buf = bytes.Buffer{}
	}
	w.buf.Reset()
}

// Grow makes room for n more bytes at once.
func (w *Writer) Grow(n int) { w.buf.Grow(n) }

// Data returns what has been written. It is valid until the next write or Reset.
func (w *Writer) Data() []byte { return w.buf.Bytes() }

// Len returns the number of bytes written.
func (w *Writer) Len() int { return w.buf.Len() }

// Truncate keeps the first n bytes.
func (w *Writer) Truncate(n int) { w.buf.Truncate(n) }

// Raw appends bytes that are msgpack already.
func (w *Writer) Raw(b []byte) { w.buf.Write(b) }

// Uint writes n in its shortest form.
func (w *Writer) Uint(n uint64) {
	if n <= uint64(msgpcode.PosFixedNumHigh) {
		w.buf.WriteByte(byte(n))
	} else {
		_ = w.enc.EncodeUint(n)
	}
}

// Int writes n in its shortest form.
func (w *Writer) Int(n int64) { _ = w.enc.EncodeInt(n) }

// Byte writes n as an integer.
func (w *Writer) Byte(n uint8) { w.Uint(uint64(n)) }

// Bool writes a boolean.
func (w *Writer) Bool(b bool) { _ = w.enc.EncodeBool(b) }

// Text writes s, which must be UTF-8, as a string.
func (w *Writer) Text(s string) { _ = w.enc.EncodeString(s) }

// Blob writes s, which may hold any bytes, as a binary value.
func (w *Writer) Blob(s string) {
	_ = w.enc.EncodeBytesLen(len(s))
	w.buf.WriteString(s)
}

// Bytes writes head and then tail as one binary value.
func (w *Writer) Bytes(head, tail []byte) {
	_ = w.enc.EncodeBytesLen(len(head) + len(tail))
	w.buf.Write(head)
	w.buf.Write(tail)
}

// Array opens an array of n elements.
func (w *Writer) Array(n int) { _ = w.enc.EncodeArrayLen(n) }

// Map opens a map of n pairs.
func (w *Writer) Map(n int) { _ = w.enc.EncodeMapLen(n) }

// Each writes list as an array, with one call of item for each element.
func Each[T any](w *Writer, list []T, item func(*Writer, *T)) {
	w.Array(len(list))
	for i := range list {
		item(w, &list[i])
	}
}
