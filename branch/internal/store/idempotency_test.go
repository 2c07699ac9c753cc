package store

import (
	"maps"
	"math"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

type keptUntil struct {
	once.Record
	due int64
}

func recordsOf(f *Frozen) map[once.Hash]keptUntil {
	all := map[once.Hash]keptUntil{}
	for r, due, at := f.Record(0); at < f.RecordsEnd(); r, due, at = f.Record(at + 1) {
		all[r.Key] = keptUntil{r, due}
	}
	return all
}

// The lifetimes, coordinators and results are mixed enough to end a segment in each way that there is.
func TestRecordsAgainstAMap(t *testing.T) {
	for seed, lives := range [][]time.Duration{{time.Hour}, {time.Minute, time.Hour, 24 * time.Hour}, nil} {
		random, s, want := rand.New(rand.NewPCG(uint64(seed), 0)), New(nil), map[once.Hash]keptUntil{}
		var clock int64
		for round := range 12 {
			frozen, then := s.Freeze(clock), maps.Clone(want)
			for n := range 5000 {
				clock += random.Int64N(int64(200 * time.Millisecond))
				s.ExpireRecords(clock, math.MaxInt)
				r := once.Record{Key: once.HashOf(strconv.Itoa(random.IntN(40_000))), Digest: once.HashOf(strconv.Itoa(n))}
				r.Txn = []bus.TxnID{{}, {Coord: "c", N: uint64(n)}, {Coord: "c" + strconv.Itoa(random.IntN(300)), N: random.Uint64()}}[(round+n%2)%3]
				r.Result = strings.Repeat("r", random.IntN(2)*random.IntN(1+round%2*3000))
				life := random.Int64N(int64(5 * time.Hour))
				if lives != nil {
					life = int64(lives[random.IntN(len(lives))])
				}
				got, found := s.Record(&r.Key)
				if old := want[r.Key]; found != (old.due > clock) || found && got != old.Record {
					t.Fatalf("at %d a key is %v, %t; want %v", clock, got, found, old)
				} else if !found {
					s.AddRecord(&r, clock+life)
					want[r.Key] = keptUntil{r, (clock + life + dueStep - 1) / dueStep * dueStep}
				}
			}
			maps.DeleteFunc(want, func(_ once.Hash, r keptUntil) bool { return r.due <= clock })
			if count, _, _ := s.RecordUsage(); count != len(want) || !maps.Equal(recordsOf(frozen), then) {
				t.Fatalf("there are %d keys, want %d; and %d were frozen, want %d", count, len(want), len(recordsOf(frozen)), len(then))
			}
			s.Thaw(frozen)
		}
		s.ExpireRecords(clock+int64(25*time.Hour), math.MaxInt)
		if count, segments, bytes := s.RecordUsage(); count != 0 || segments != 0 || bytes != 0 {
			t.Errorf("when all have expired, %d keys in %d segments count for %d bytes", count, segments, bytes)
		}
	}
}

// A replay may find a key used again before its own reckoning has the first expired.
func TestARecordIsReplaced(t *testing.T) {
	s, first, second := New(nil), once.Record{Result: "first"}, once.Record{Result: "second"}
	s.AddRecord(&first, 10*dueStep)
	s.AddRecord(&second, 30*dueStep)
	if r, due, _ := s.Freeze(0).Record(0); r != second || due != 30*dueStep {
		t.Errorf("a checkpoint would have %v", r)
	}
	s.ExpireRecords(20*dueStep, math.MaxInt)
	if r, _ := s.Record(&second.Key); r != second {
		t.Errorf("the first has taken the second with it: %v", r)
	}
}

// --max-key-memory goes by what keys count for, so that must cover what they take, also once old ones go as new ones come.
func TestRecordsTakeWhatTheyCountFor(t *testing.T) {
	const live = 200_000
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before, s := heap(), New(nil)
	for n := range int64(3 * live) {
		clock := n * int64(time.Millisecond)
		s.ExpireRecords(clock, math.MaxInt)
		s.AddRecord(&once.Record{Key: once.HashOf(strconv.FormatInt(n, 10)), Txn: bus.TxnID{Coord: "c", N: uint64(n)}}, clock+live*int64(time.Millisecond))
		if n%(live/2) != 0 || n < live {
			continue
		}
		if count, _, counted := s.RecordUsage(); heap()-before > counted {
			t.Fatalf("%d keys take %d bytes, and count for %d", count, heap()-before, counted)
		}
	}
}

func TestRecordsThatAreDueTogetherGoInBatches(t *testing.T) {
	s := New(nil)
	for n := range 10_000 {
		s.AddRecord(&once.Record{Key: once.HashOf(strconv.Itoa(n))}, 1)
	}
	for _, want := range []int{7000, 4000, 1000, 0} {
		more := s.ExpireRecords(dueStep, 3000)
		if count, _, _ := s.RecordUsage(); count != want || more != (want > 0) {
			t.Fatalf("%d are left, want %d; more: %t", count, want, more)
		}
	}
}
