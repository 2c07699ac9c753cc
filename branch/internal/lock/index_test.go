package lock

import (
	"strconv"
	"testing"

	"github.com/txbus/txbus/bus"
)

func TestManyKeysComeAndGo(t *testing.T) {
	table, claims := NewTable[int](nil, nil), make([]Request[int], 2*keepBuckets.Usual)
	for i := range claims {
		claims[i].Name = strconv.Itoa(i)
		table.TryAcquire(&claims[i], bus.Exclusive)
	}
	for i := 0; i < len(claims); i += 2 {
		table.Release(&claims[i])
	}
	if names := table.Names(); len(names) != keepBuckets.Usual || table.Locked() != keepBuckets.Usual {
		t.Fatalf("%d names, and %d keys", len(names), table.Locked())
	}
	for i := range claims {
		if held := table.Has(claims[i].Name); held != (i%2 == 1) || held && table.First(claims[i].Name) != &claims[i] {
			t.Fatalf("key %d is held: %v", i, held)
		}
		table.Release(&claims[i])
	}
	if table.Locked() != 0 || len(table.keys.buckets) != firstBuckets.Usual {
		t.Errorf("%d keys are left, in %d buckets", table.Locked(), len(table.keys.buckets))
	}
}
