package wal

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

// list is a state that is simply all its records.
type list []string

func (l *list) Reset() { *l = nil }

func (l *list) Advance(int64) {}

func (l *list) Apply(record []byte) error {
	*l = append(*l, string(record))
	return nil
}

// history returns every entry of a log with small entries and frequent checkpoints, where each trim pointed, and how
// many records were durable after each entry.
func history(records int) (entries []node.LogEntry, trims []uint64, durable []int) {
	var pending []node.LogRequest
	device := &Device{Submit: func(r node.LogRequest) { pending = append(pending, r) }, EntryBytes: func() int { return 92 }}
	var state list
	loader := NewLoader(device, &state)
	loader.Campaign(Campaign{Writer: 1})
	loader.info = &node.LogInfo{}
	w := loader.Take(node.Now{}, Checkpoints{After: 100, Freeze: func() func() []byte {
		frozen := slices.Clone(state)
		return func() (record []byte) {
			if len(frozen) > 0 {
				record, frozen = []byte(frozen[0]), frozen[1:]
			}
			return record
		}
	}})
	acked := 0
	for i := range records {
		state = append(state, fmt.Sprint("record ", i, strings.Repeat("x", i%5*20)))
		w.Add(node.Now{}, []byte(state[i]))
		for w.Sync(func() { acked = i + 1 }); acked <= i; {
			for w.Pump(node.Now{}); len(pending) > 0; pending = pending[1:] {
				r := pending[0]
				w.Done(node.Now{}, &node.LogResult{ID: r.ID})
				if r.Op == node.LogTrim {
					trims = append(trims, r.Seq)
				} else {
					entries, durable = append(entries, node.LogEntry{Seq: r.Seq, Data: r.Data}), append(durable, acked)
				}
			}
		}
	}
	return entries, trims, durable
}

func load(entries []node.LogEntry) (list, error) {
	var state list
	var request node.LogRequest
	l := NewLoader(&Device{Submit: func(r node.LogRequest) { request = r }}, &state)
	l.Campaign(Campaign{Writer: 2})
	for now := (node.Now{}); !l.CaughtUp() && l.Err() == nil; now.Mono += time.Second {
		l.Pump(now)
		rest := slices.DeleteFunc(slices.Clone(entries), func(e node.LogEntry) bool { return e.Seq < request.Seq })
		l.Done(now, &node.LogResult{ID: request.ID, Info: &node.LogInfo{}, FromLeader: request.FromLeader, Entries: rest, First: entries[0].Seq, Last: entries[len(entries)-1].Seq})
	}
	return state, l.Err()
}

// A crash can come after any append, and in the middle of any trim.
func TestEveryCrashPointReplaysWhatWasAcknowledged(t *testing.T) {
	entries, trims, durable := history(25)
	if len(trims) < 3 {
		t.Fatalf("only %d checkpoints", len(trims))
	}
	all, _ := load(entries)
	for end := 1; end <= len(entries); end++ {
		if got, err := load(entries[:end]); err != nil || !slices.Equal(got, all[:durable[end-1]]) {
			t.Fatalf("up to entry %d: %d records, %v; want %d", end, len(got), err, durable[end-1])
		}
	}
	for start := range int(trims[len(trims)-1]) {
		if got, err := load(entries[start:]); err != nil || !slices.Equal(got, all) || len(all) != 25 {
			t.Fatalf("from entry %d: %d records, %v", start+1, len(got), err)
		}
	}
	if _, err := load(entries[trims[len(trims)-1]+2:]); !errors.Is(err, ErrDamaged) {
		t.Errorf("trimmed into the last checkpoint: %v", err)
	}
}

func TestDamageIsNoticed(t *testing.T) {
	entries, _, _ := history(5)
	for i := range entries {
		for at := range entries[i].Data {
			damaged := slices.Clone(entries)
			damaged[i].Data = slices.Clone(entries[i].Data)
			damaged[i].Data[at] ^= 1
			if _, err := load(damaged); !errors.Is(err, ErrDamaged) {
				t.Fatalf("a flipped bit at byte %d of entry %d: %v", at, i+1, err)
			}
		}
	}
	if _, err := load(slices.Delete(slices.Clone(entries), 2, 3)); err == nil || !strings.Contains(err.Error(), "entry 3 is missing") {
		t.Errorf("a gap: %v", err)
	}
	entries[2].Data = entries[1].Data
	if _, err := load(entries); err == nil || !strings.Contains(err.Error(), "written as entry 2") {
		t.Errorf("a repeat: %v", err)
	}
}

// The fuzzer cannot guess a checksum, so its input is also tried as the body of a sound entry.
func FuzzCheckpointAndEntry(f *testing.F) {
	entries, _, _ := history(3)
	f.Add(entries[0].Data)
	f.Add(appendItem(appendItem(appendItem(nil, itemCheckpointBegin, nil), itemCheckpointPart, []byte("x")), itemCheckpointEnd, []byte{1}))
	f.Fuzz(func(t *testing.T, data []byte) {
		fuzztest.Proportionate(t, data, func() {
			_, _ = load([]node.LogEntry{{Seq: 1, Data: data}})
			_, _ = load([]node.LogEntry{{Seq: 5, Data: (&entry{flags: flagFirst | flagLast, seq: 5, epoch: 1, log: 1, body: data}).encode()}})
		})
	})
}

// timeline is a state that is its records and the readings of the clock between them.
type timeline struct{ list }

func (l *timeline) Advance(clock int64) { l.list = append(l.list, fmt.Sprint(clock)) }

// The records among a checkpoint's parts apply after it, and must still be dated by their own entries.
func TestRecordsDuringACheckpointKeepTheirTimes(t *testing.T) {
	var state timeline
	r, previous := replay{state: &state}, uint32(0)
	for i, body := range [][]byte{
		appendItem(appendItem(nil, itemCheckpointBegin, nil), itemCheckpointPart, []byte("part")),
		appendItem(nil, itemRecord, []byte("record")),
		nil,
		appendItem(nil, itemCheckpointEnd, []byte{1}),
	} {
		e := entry{flags: flagFirst | flagLast, seq: uint64(5 + i), epoch: 1, log: 1, clock: int64(10 * (i + 1)), previous: previous, body: body}
		data := e.encode()
		if err := r.take(e.seq, data, e, nil); err != nil {
			t.Fatal(err)
		}
		previous = e.checksum
	}
	if got := strings.Join(state.list, " "); got != "10 part 20 record 30 40" {
		t.Errorf("the state is told %s", got)
	}
}

// Records that come between a checkpoint's parts apply after it, in order, and not all in one go.
func TestALongWaitBehindACheckpoint(t *testing.T) {
	var batch []byte
	var want list
	add := func(kind itemKind, data string) { batch = appendItem(batch, kind, []byte(data)) }
	add(itemCheckpointBegin, "")
	add(itemCheckpointPart, "part")
	want = append(want, "part")
	for i := range 50 {
		if i == 45 {
			add(itemCheckpointEnd, "\x01")
		}
		want = append(want, fmt.Sprint(i, strings.Repeat(".", 100<<10)))
		add(itemRecord, want[len(want)-1])
	}
	e := entry{flags: flagFirst | flagLast, seq: 7, epoch: 1, writer: 1, log: 1, body: batch}
	var state list
	l := NewLoader(&Device{}, &state)
	answer(l, asked(l), []node.LogEntry{{Seq: 7, Data: e.encode()}})
	if l.Err() != nil || l.CaughtUp() || len(state) > 20 {
		t.Fatalf("%d records are applied at once, caught up is %v, and the error is %v", len(state), l.CaughtUp(), l.Err())
	}
	if got, err := load([]node.LogEntry{{Seq: 7, Data: e.encode()}}); err != nil || !slices.Equal(got, want) {
		t.Errorf("the replay has %d records of %d, or another order, and the error is %v", len(got), len(want), err)
	}
}

// asked returns the request that a loader makes next.
func asked(l *Loader) (r node.LogRequest) {
	l.device.Submit = func(request node.LogRequest) { r = request }
	l.Pump(node.Now{})
	return r
}

func answer(l *Loader, r node.LogRequest, entries []node.LogEntry) {
	rest := slices.DeleteFunc(slices.Clone(entries), func(e node.LogEntry) bool { return e.Seq < r.Seq })
	l.Done(node.Now{}, &node.LogResult{ID: r.ID, Info: &node.LogInfo{}, FromLeader: true, Entries: rest, First: 1, Last: entries[len(entries)-1].Seq})
}

func TestReadOnDistrustsAReadUnderWay(t *testing.T) {
	entries, _, _ := history(3)
	l := NewLoader(&Device{}, new(list))
	early := asked(l)
	l.ReadOn()
	answer(l, early, entries[:1])
	if l.CaughtUp() {
		t.Fatal("a read from before the call counts as the end")
	}
	answer(l, asked(l), entries)
	if logIndex := l.Index(); !l.CaughtUp() || logIndex != uint64(len(entries)) {
		t.Errorf("it is at %d of %d", logIndex, len(entries))
	}
}

func TestOnlyACampaignOpensTheLogAndEachDoes(t *testing.T) {
	entries, _, _ := history(3)
	l := NewLoader(&Device{}, new(list))
	for _, campaign := range []Campaign{{}, {Writer: 2}, {Writer: 3}, {}} {
		l.Campaign(campaign)
		r := asked(l)
		if opens := r.Op == node.LogOpen; opens != (campaign.Writer != 0) {
			t.Fatalf("with %+v, the first request is %+v", campaign, r)
		}
		for ; r.ID != 0; r = asked(l) {
			answer(l, r, entries)
		}
	}
}
