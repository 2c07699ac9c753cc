package bookmark

import (
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	taken := time.Date(2026, 12, 21, 3, 0, 0, 0, time.UTC)
	if at, when, err := Parse(Text(Place{12, 500}, taken)); err != nil || at != (Place{12, 500}) || !when.Equal(taken) {
		t.Errorf("%v, %v, %v", at, when, err)
	}
	// Stored bookmarks may have only the blocks.
	if at, when, err := Parse("12"); err != nil || at != (Place{Blocks: 12}) || !when.IsZero() {
		t.Errorf("%v, %v, %v", at, when, err)
	}
	for _, text := range []string{"", "x", "-1", "1+", "1+-2"} {
		if _, _, err := Parse(text); err == nil {
			t.Errorf("%q is taken", text)
		}
	}
}

func TestOnlyABackupsIDMakesABookmark(t *testing.T) {
	for id, want := range map[string]bool{"0123456789abcdef": true, "": false, "0123456789abcde": false, "01234567x9abcdef": false} {
		if Is(Prefix+id) != want {
			t.Errorf("%q: not %v", id, want)
		}
	}
}
