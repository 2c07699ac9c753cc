package lock

import (
	"strconv"
	"testing"

	"github.com/txbus/txbus/bus"
)

func TestManyKeysComeAndGo(t *testing.T) {
	table, requests := NewTable[int](nil, nil), make([]Request[int], 2*keepBuckets.Usual)
	for i := range requests {
		requests[i].Name = strconv.Itoa(i)
		table.TryAcquire(&requests[i], bus.Exclusive)
	}
	for i := 0; i < len(requests); i += 2 {
		table.Release(&requests[i])
	}
	if names := table.Names(); len(names) != keepBuckets.Usual || table.Locked() != keepBuckets.Usual {
		t.Fatalf("%d names, and %d keys", len(names), table.Locked())
	}
	for i := range requests {
		if held := table.Has(requests[i].Name); held != (i%2 == 1) || held && table.First(requests[i].Name) != &requests[i] {
			t.Fatalf("key %d is held: %v", i, held)
		}
		table.Release(&requests[i])
	}
	if table.Locked() != 0 || len(table.keys.buckets) != firstBuckets.Usual {
		t.Errorf("%d keys are left, in %d buckets", table.Locked(), len(table.keys.buckets))
	}
}
