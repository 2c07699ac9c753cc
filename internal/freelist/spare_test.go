package freelist

import "testing"

func TestPiecesComeBackClearedAndOnlyOnce(t *testing.T) {
	var l List[int]
	given := map[*int]bool{}
	for i := range most.Usual + 10 {
		piece := new(i + 1)
		given[piece] = true
		l.Give(piece)
	}
	reused := 0
	for range 2 * most.Usual {
		piece := l.Take()
		if *piece != 0 {
			t.Fatalf("a piece holds %d", *piece)
		}
		*piece = 1
		if given[piece] {
			reused++
		}
	}
	if reused != most.Usual {
		t.Errorf("%d pieces were used again, want %d", reused, most.Usual)
	}
}
