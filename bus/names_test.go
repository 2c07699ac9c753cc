package bus

import (
	"errors"
	"strings"
	"testing"
)

func TestSplitKey(t *testing.T) {
	for key, want := range map[string]string{
		"a.foo": "A foo", "east-1.x.y.Z": "EAST-1 x.y.Z", "A.👩\u200d🔬>*": "A 👩\u200d🔬>*", "A." + strings.Repeat("n", 256): "A " + strings.Repeat("n", 256),
		"foo": "", "A.": "", ".x": "", "A.a b": "", "A.a\u00a0b": "", "A.\x1b[2J": "", "A.\xff": "", "A.\u202e": "", "*.x": "", "É.x": "",
	} {
		branch, name, err := SplitKey(key)
		if (err == nil) != (want != "") || err == nil && branch+" "+name != want {
			t.Errorf("SplitKey(%q) = %q, %q, %v", key, branch, name, err)
		}
	}
	if _, _, err := SplitKey("A." + strings.Repeat("n", 257)); !errors.Is(err, ErrLimit) {
		t.Errorf("a name of 257 bytes: %v", err)
	}
}

func TestPrefix(t *testing.T) {
	if s, err := NewSubjects("team.bank"); err != nil || s.Ops("A") != "team.bank.branch.A.ops" {
		t.Errorf("got %s, %v", s.Ops("A"), err)
	}
	for _, prefix := range []string{"a b", "a.", ">", "_INBOX", "$SYS", strings.Repeat("p.", 100) + "p"} {
		if _, err := NewSubjects(prefix); err == nil {
			t.Errorf("the prefix %q was accepted", prefix)
		}
	}
}

func TestProgress(t *testing.T) {
	p := Progress{High: 9}
	for _, n := range []uint64{2, 3, 4, 7} {
		p.Keep(n)
	}
	var finished strings.Builder
	for n := uint64(1); n <= 10; n++ {
		finished.WriteByte(map[bool]byte{true: 'x', false: '.'}[p.Finished(n)])
	}
	if finished.String() != "x...xx.xx." || len(p.Open) != 2 {
		t.Errorf("got %s from %v", &finished, p)
	}
}
