package pack

import (
	"bytes"
	"math"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
)

// edges has the numbers on both sides of each change of form.
func edges() (all []int64) {
	for _, n := range []int64{0, 15, 31, 127, 255, 32767, 65535, math.MaxInt32, math.MaxUint32, math.MaxInt64 - 1} {
		all = append(all, n, n+1, -n-1, -n-2)
	}
	return all
}

// agree checks that a value has the library's bytes, reads back, and is an error when it is cut short.
func agree[T comparable](t *testing.T, value T, write func(*Writer, T), theirs func(*msgpack.Encoder, T) error, read func(*Reader) T) {
	t.Helper()
	var w Writer
	var want bytes.Buffer
	write(&w, value)
	if err := theirs(msgpack.NewEncoder(&want), value); err != nil || !bytes.Equal(w.Data(), want.Bytes()) {
		t.Fatalf("%.20v is written as %.12x, and by the library as %.12x (%v)", value, w.Data(), want.Bytes(), err)
	}
	var r Reader
	r.Reset(w.Data())
	if got := read(&r); got != value || r.End() != nil {
		t.Fatalf("%.20v is read as %.20v (%v)", value, got, r.Err())
	}
	for _, n := range []int{0, min(1, w.Len()-1), w.Len() - 1} {
		r.Reset(w.Data()[:n])
		read(&r)
		if r.Err() == nil {
			t.Fatalf("%d bytes of %.20v are no error", n, value)
		}
	}
}

func TestEveryFormAgreesWithTheLibrary(t *testing.T) {
	agree(t, true, (*Writer).Bool, (*msgpack.Encoder).EncodeBool, (*Reader).Bool)
	agree(t, false, (*Writer).Bool, (*msgpack.Encoder).EncodeBool, (*Reader).Bool)
	for _, n := range edges() {
		agree(t, n, (*Writer).Int, (*msgpack.Encoder).EncodeInt, (*Reader).Int)
		agree(t, uint64(n), (*Writer).Uint, (*msgpack.Encoder).EncodeUint, (*Reader).Uint)
		if n < 0 || n > 65536 {
			continue
		}
		text := strings.Repeat("x", int(n))
		agree(t, text, (*Writer).Text, (*msgpack.Encoder).EncodeString, (*Reader).Text)
		agree(t, text, (*Writer).Blob, func(e *msgpack.Encoder, s string) error { return e.EncodeBytes([]byte(s)) }, (*Reader).Text)
		agree(t, int(n), func(w *Writer, n int) { Each(w, make([]bool, n), func(w *Writer, b *bool) { w.Bool(*b) }) },
			func(e *msgpack.Encoder, n int) error { return e.Encode(make([]bool, n)) },
			func(r *Reader) int { return len(List(r, (*Reader).Bool)) })
	}
}

func TestAMapIsCountedAfterItsPairs(t *testing.T) {
	for _, pairs := range []int{0, 15, 16, 300} {
		var w Writer
		w.Array(1)
		at := w.BeginMap()
		for i := range pairs {
			w.Int(int64(i))
			w.Int(int64(-i))
		}
		w.EndMap(at, pairs)
		var got []map[int]int
		if err := msgpack.Unmarshal(w.Data(), &got); err != nil || len(got[0]) != pairs || pairs > 0 && got[0][pairs-1] != 1-pairs {
			t.Errorf("%d pairs are read as %v (%v)", pairs, got, err)
		}
	}
}

func TestNothingIsReadAfterAnError(t *testing.T) {
	var r Reader
	r.Reset([]byte{trueCode, 7, fixedText + 1, 'x', fixedArray + 1, 7})
	r.Uint()
	if r.Err() == nil {
		t.Fatal("true is read as a number")
	}
	if n, text, count := r.Uint(), r.Text(), r.Array(); n != 0 || text != "" || count != 0 {
		t.Errorf("after it come %d, %q and %d", n, text, count)
	}
}

func TestNamesWithOneHashStayApart(t *testing.T) {
	var w Writer
	names := []string{"a1bc", "a2bc", "a1bc", "a1bc"}
	for _, name := range names {
		w.Text(name)
	}
	var r Reader
	r.Reset(w.Data())
	for _, want := range names {
		if got := r.Name(func(string) error { return nil }); got != want {
			t.Errorf("%s is read as %s", want, got)
		}
	}
}
