package node

import (
	"testing"
	"time"
)

func TestResendLimiterBoundsEachRoundAndStarvesNobody(t *testing.T) {
	var r ResendLimiter
	turns := make([]int, 3*maxResends.Usual)
	for round := range 3 {
		used := 0
		r.Round(len(turns), nil, func(i int) bool {
			turns[i]++
			used++
			return true
		})
		if used != maxResends.Usual {
			t.Errorf("round %d repeated %d", round, used)
		}
	}
	for i, n := range turns {
		if n != 1 {
			t.Fatalf("place %d had %d turns", i, n)
		}
	}
}

func TestOnlyALargeAnswerIsHeldBack(t *testing.T) {
	soon, later := Now{Mono: firstResend}, Now{Mono: 5 * time.Second}
	if InTransit(Now{}, 0, 1000, nil) || !InTransit(soon, 0, 16<<20, nil) || InTransit(later, 0, 16<<20, nil) {
		t.Error("a small answer may be repeated at once, and one of 16 MiB after a few seconds")
	}
}
