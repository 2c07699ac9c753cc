package freelist

import "testing"

func TestObjectsComeBackClearedAndOnlyOnce(t *testing.T) {
	var l List[int]
	given := map[*int]bool{}
	for i := range maxFree.Usual + 10 {
		item := new(i + 1)
		given[item] = true
		l.Give(item)
	}
	reused := 0
	for range 2 * maxFree.Usual {
		item := l.Take()
		if *item != 0 {
			t.Fatalf("an object holds %d", *item)
		}
		*item = 1
		if given[item] {
			reused++
		}
	}
	if reused != maxFree.Usual {
		t.Errorf("%d objects were used again, want %d", reused, maxFree.Usual)
	}
}
