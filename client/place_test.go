package client

import (
	"strconv"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
)

// Keys are stored under these, so they must never change. The values come from the definitions in the docs, run in Python.
func TestPlaceAndEscapeStay(t *testing.T) {
	for id, want := range map[string]string{
		"alice": "E.alice", "bob": "D.bob", "ann@example.com": "C.ann%40example.com", "é/ %~": "B.%C3%A9%2F%20%25~",
		"":                       "D.%%e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
		strings.Repeat("x", 128): "A." + strings.Repeat("x", 128),
		strings.Repeat("x", 129): "D.%%0ec9eb33e74510bcdd1f2ea55206e82f21649c5c2becbf2b433eb475b34c01bd",
	} {
		if got := Place(id, "e", "C", "A", "d", "B") + "." + Escape(id); got != want {
			t.Errorf("%q has the key %s, want %s", id, got, want)
		}
	}
}

func TestPlaceSpreadsEvenly(t *testing.T) {
	counts := map[string]int{}
	for i := range 10_000 {
		counts[Place(strconv.Itoa(i), "A", "B", "C", "D")]++
	}
	for _, branch := range []string{"A", "B", "C", "D"} {
		if n := counts[branch]; n < 2350 || n > 2650 {
			t.Errorf("%s has %d of 10,000", branch, n)
		}
	}
}

func FuzzEscape(f *testing.F) {
	f.Add("a b", "a%20b")
	f.Add("\xff\n", strings.Repeat("é", 300))
	f.Fuzz(func(t *testing.T, a, b string) {
		name := Escape(a)
		if _, _, err := bus.SplitKey("A." + name); err != nil || len(name) > maxEscaped || strings.Contains(name, "/") || a != b && name == Escape(b) {
			t.Errorf("%q gives %q, and %q gives %q: %v", a, name, b, Escape(b), err)
		}
	})
}
