package hot

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/internal/nodereport"
)

const ms = time.Millisecond

var span = time.Duration(periodSeconds.Usual) * time.Second

func expect(t *testing.T, tracker *Tracker, now time.Duration, waits []Wait, period time.Duration, want ...nodereport.Contended) {
	t.Helper()
	got, gotPeriod := tracker.Worst(now, waits)
	if diff := cmp.Diff(want, got); diff != "" || gotPeriod != period {
		t.Errorf("at %v, the period is %v and should be %v; the names (-want +got):\n%s", now, gotPeriod, period, diff)
	}
}

func TestWorstFirst(t *testing.T) {
	var tracker Tracker
	tracker.Start(time.Second, nil)
	expect(t, &tracker, 2*time.Second, nil, time.Second)
	now := 3 * time.Second
	tracker.Waited(now, "slow", now-40*ms)
	tracker.Waited(now, "slow", now-10*ms)
	tracker.Wounded(now, "slow")
	tracker.Refused(now, "b")
	tracker.Wounded(now, "a")
	expect(t, &tracker, now, []Wait{{"stuck", now - time.Second}, {"slow", now - 5*ms}}, 2*time.Second,
		nodereport.Contended{Name: "stuck", Waits: 1, Waiting: 1, Waited: time.Second},
		nodereport.Contended{Name: "slow", Waits: 3, Waiting: 1, Waited: 55 * ms, Wounds: 1},
		nodereport.Contended{Name: "a", Wounds: 1},
		nodereport.Contended{Name: "b", Refusals: 1})
}

func TestOldConflictsAreForgotten(t *testing.T) {
	var tracker Tracker
	tracker.Waited(time.Minute, "old", 0)
	tracker.Wounded(span, "new")
	old, fresh := nodereport.Contended{Name: "old", Waits: 1, Waited: time.Minute}, nodereport.Contended{Name: "new", Wounds: 1}
	expect(t, &tracker, 2*span-1, nil, 2*span-1, old, fresh)
	unread := tracker
	expect(t, &tracker, 2*span, nil, span, fresh)
	expect(t, &tracker, 3*span+1, nil, span+1)
	expect(t, &unread, 3*span+1, nil, span+1)
}

func TestALongWaitCountsOnlyWithinThePeriod(t *testing.T) {
	var tracker Tracker
	now := 100*span + time.Second
	expect(t, &tracker, now, []Wait{{"x", 0}}, span+time.Second, nodereport.Contended{Name: "x", Waits: 1, Waiting: 1, Waited: span + time.Second})
	tracker.Waited(now, "x", 0)
	expect(t, &tracker, now, nil, span+time.Second, nodereport.Contended{Name: "x", Waits: 1, Waited: span + time.Second})
	expect(t, &tracker, now+span, nil, span+time.Second, nodereport.Contended{Name: "x", Waits: 1, Waited: time.Second})
}

func TestAStreamOfColdNamesHidesNoHotOne(t *testing.T) {
	var tracker Tracker
	const now = time.Second
	for range 10 {
		tracker.Waited(now, "early", now-ms)
	}
	for i := range 50_000 {
		tracker.Waited(now, strconv.Itoa(i), now-5*ms)
		if i >= 40_000 && i%100 == 0 { // each of its waits is shorter than any leader's
			tracker.Waited(now, "late", now-ms)
		}
	}
	worst, _ := tracker.Worst(now, nil)
	want := []nodereport.Contended{{Name: "late", Waits: 100, Waited: 100 * ms}, {Name: "early", Waits: 10, Waited: 10 * ms}}
	if diff := cmp.Diff(want, worst[:2]); diff != "" || len(worst) != maxLeaders.Usual {
		t.Errorf("of %d names, the first are (-want +got):\n%s", len(worst), diff)
	}
}

func TestCountsAreWithinTheirBounds(t *testing.T) {
	for seed := range uint64(10) {
		var s, again summary
		random := rand.New(rand.NewPCG(seed, 0))
		zipf := rand.NewZipf(random, 1.01+float64(seed)/20, 1+float64(seed), 5000)
		exact, total := map[string]nodereport.Contended{}, time.Duration(0)
		for i := range uint64(10_000) {
			c := nodereport.Contended{Name: fmt.Sprint(zipf.Uint64() + i/2500*100), Waits: 1, Waited: time.Duration(random.IntN(8)) * ms, Wounds: i % 2}
			s.add(c, nil)
			again.add(c, nil)
			exact[c.Name], total = plus(c, exact[c.Name]), total+c.Cost()
		}
		if s.dropped == 0 || s.dropped > total/time.Duration(maxCandidates.Usual) || len(s.byName) != maxLeaders.Usual+maxCandidates.Usual {
			t.Fatalf("seed %d: %d entries, which may miss %v of %v", seed, len(s.byName), s.dropped, total)
		}
		for name, want := range exact {
			var got nodereport.Contended
			if e := s.byName[name]; e != nil {
				got = e.seen
			}
			if got.Waits > want.Waits || got.Waited > want.Waited || got.Wounds > want.Wounds || want.Cost()-got.Cost() > s.dropped {
				t.Fatalf("seed %d: %+v is counted as %+v, and at most %v may be missed", seed, want, got, s.dropped)
			}
		}
		if !slices.EqualFunc(s.candidates, again.candidates, func(a, b *entry) bool { return *a == *b }) {
			t.Fatalf("seed %d: the same conflicts give two summaries", seed)
		}
	}
}

func TestMemoryIsBounded(t *testing.T) {
	live := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := live()
	var tracker Tracker
	for i := range 20_000 {
		message := fmt.Sprintf("%-4096d", i)
		tracker.Wounded(time.Duration(i)*span/5000, message[:270])
	}
	if grown := live() - before; grown > 512<<10 {
		t.Errorf("it takes %d bytes", grown)
	}
	runtime.KeepAlive(&tracker)
}
