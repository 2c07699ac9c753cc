package wal

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// disk is a stream, and a process that loads it and writes to it.
type disk struct {
	entries []node.LogEntry
	mirror  []node.LogEntry // answers the reads that are not Sure, if it is set
	info    node.LogInfo
	idle    time.Duration
	// lose reports whether an append gets no answer. It may keep the request, to store it later.
	lose func(node.LogRequest) bool

	now     node.Now
	state   list
	pending []node.LogRequest
	peak    int64
}

func (d *disk) size() (size int64) {
	for _, e := range d.entries {
		size += int64(len(e.Data) + storeOverhead)
	}
	return size
}

func (d *disk) do(r node.LogRequest) *node.LogResult {
	if r.Op == node.LogAppend && d.lose != nil && d.lose(r) {
		return &node.LogResult{ID: r.ID, Err: errors.New("silence"), Unanswered: true}
	}
	result := &node.LogResult{ID: r.ID, Info: &d.info, FromLeader: r.FromLeader || d.mirror == nil, Idle: d.idle}
	if len(d.entries) > 0 {
		result.First, result.Last = d.entries[0].Seq, d.entries[len(d.entries)-1].Seq
	}
	switch r.Op {
	case node.LogAppend:
		result.Conflict = r.Seq != result.Last+1
		if !result.Conflict {
			d.entries = append(d.entries, node.LogEntry{Seq: r.Seq, Data: r.Data})
			d.peak = max(d.peak, d.size())
		}
	case node.LogTrim:
		d.entries = slices.DeleteFunc(d.entries, func(e node.LogEntry) bool { return e.Seq < r.Seq })
	case node.LogRead:
		from := d.entries
		if !result.FromLeader {
			from = d.mirror
		}
		result.Entries = slices.DeleteFunc(slices.Clone(from), func(e node.LogEntry) bool { return e.Seq < r.Seq || e.Seq > result.Last })
	}
	return result
}

func (d *disk) step(pump func(node.Now) time.Duration, done func(node.Now, *node.LogResult)) {
	d.now.Mono += 100 * time.Millisecond
	for pump(d.now); len(d.pending) > 0; d.pending = d.pending[1:] {
		done(d.now, d.do(d.pending[0]))
	}
}

// own loads the log and takes it over. The state is the last record alone.
func (d *disk) own(campaign Campaign) (*Writer, error) {
	d.state = nil
	l := NewLoader(&Device{Submit: func(r node.LogRequest) { d.pending = append(d.pending, r) }, EntryBytes: func() int { return 64 << 10 }}, &d.state)
	l.Campaign(campaign)
	for !l.CaughtUp() && l.Err() == nil {
		d.step(l.Pump, l.Done)
	}
	if l.Err() != nil {
		return nil, l.Err()
	}
	w := l.Take(d.now, Checkpoints{After: 1 << 30, Freeze: func() func() []byte {
		frozen := slices.Clone(d.state[len(d.state)-1:])
		return func() (record []byte) {
			if len(frozen) > 0 {
				record, frozen = []byte(frozen[0]), nil
			}
			return record
		}
	}})
	d.sync(w)
	return w, nil
}

func (d *disk) sync(w *Writer) {
	synced := false
	w.Sync(func() { synced = true })
	for i := 0; !synced && i < 1000; i++ {
		d.step(w.Pump, w.Done)
	}
}

func (d *disk) write(t *testing.T, writer uint64, records ...string) *Writer {
	t.Helper()
	w, err := d.own(Campaign{Writer: writer})
	if err != nil {
		t.Fatal(err)
	}
	for _, record := range records {
		d.state = append(d.state, record)
		w.Add(d.now, []byte(record))
		d.sync(w)
	}
	return w
}

func TestAMirrorsHistoryIsNeverServed(t *testing.T) {
	var d disk
	d.write(t, 1, "a")
	backup := slices.Clone(d.entries)
	d.write(t, 2, "lost 1", "lost 2", "lost 3")
	fork := d.entries
	d.entries = backup
	d.write(t, 3, "b", "c")
	truth := d.entries
	for name, mirror := range map[string][]node.LogEntry{
		"all of it":      fork,
		"its end":        slices.Concat(truth[:4], fork[4:]),
		"its middle":     slices.Concat(truth[:3], fork[3:4], truth[4:]),
		"only its start": fork[:3],
	} {
		d.entries, d.mirror = slices.Clone(truth), mirror
		d.write(t, 4)
		if strings.Join(d.state, " ") != "a b c" {
			t.Errorf("with %s from the mirror: %q", name, d.state)
		}
	}
}

func TestAMirrorWithoutACheckpointIsNotWaitedFor(t *testing.T) {
	var d, stranger disk
	stranger.write(t, 1, strings.Split("abcdefghij", "")...)
	w := d.write(t, 2, "x", "y")
	w.checkpointer.wanted = true
	for range 5 {
		d.step(w.Pump, w.Done)
	}
	if d.entries[0].Seq == 1 {
		t.Fatal("the log has not been trimmed")
	}
	d.mirror = stranger.entries[d.entries[0].Seq-1:]
	began := d.now.Mono
	d.write(t, 3)
	if took := d.now.Mono - began; strings.Join(d.state, " ") != "y" || took > time.Second {
		t.Errorf("%q, after %v", d.state, took)
	}
}

func TestIdentity(t *testing.T) {
	var d disk
	d.write(t, 7, "a")
	for _, c := range []struct {
		info    node.LogInfo
		known   uint64
		want    uint64
		refusal string
	}{
		{info: node.LogInfo{}, want: 7},
		{info: node.LogInfo{Log: 7}, known: 7, want: 7},
		{info: node.LogInfo{Log: 8}, refusal: "the register knows log 0000000000000008"},
		{info: node.LogInfo{Log: 7}, known: 9, refusal: "has been served from log 0000000000000009"},
		{info: node.LogInfo{Log: 8, Unconfirmed: true}, known: 7, want: 8},
		{info: node.LogInfo{Log: 8}, want: 8},
	} {
		d.info = c.info
		switch w, err := d.own(Campaign{Writer: uint64(100 + len(d.entries)), Known: c.known}); {
		case c.refusal != "" && (err == nil || !strings.Contains(err.Error(), c.refusal)), c.refusal == "" && (err != nil || w.Identity() != c.want):
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestClockBetweenTerms(t *testing.T) {
	for _, c := range []struct{ ours, jetStreams, want time.Duration }{
		{time.Hour, time.Hour, time.Hour},
		{25 * time.Hour, time.Minute, time.Minute},
		{time.Minute, 25 * time.Hour, time.Minute},
		{-25 * time.Hour, time.Minute, 0},
	} {
		d := disk{now: node.Now{Wall: 1e18}}
		before := d.write(t, 1, "a").Clock(d.now)
		d.now.Wall, d.idle = d.now.Wall+int64(c.ours), c.jetStreams
		if got := time.Duration(d.write(t, 2).Clock(d.now) - before); got.Round(time.Second) != c.want {
			t.Errorf("%+v: the clock has advanced by %v", c, got)
		}
	}
}

// A try that was given up may be stored after all, although the entry has since been made smaller.
func TestEntriesAreMadeSmallerWhenLargeOnesGetLost(t *testing.T) {
	for _, storedLate := range []bool{false, true} {
		var d disk
		var first *node.LogRequest
		d.lose = func(r node.LogRequest) bool {
			if first == nil && len(r.Data) > 3000 {
				first = &r
			}
			if len(r.Data) <= 3000 && first != nil && storedLate && first.Seq == r.Seq {
				d.entries = append(d.entries, node.LogEntry{Seq: r.Seq, Data: first.Data})
			}
			return len(r.Data) > 3000
		}
		record := strings.Repeat("0123456789", 10_000)
		if w := d.write(t, 1, record); w.inFlight || w.Fenced() {
			t.Fatalf("stored late %v: the record is not stored", storedLate)
		}
		d.write(t, 2)
		if len(d.state) != 1 || d.state[0] != record {
			t.Errorf("stored late %v: the record does not replay", storedLate)
		}
	}
}

func TestALogKeepsRoomForACheckpoint(t *testing.T) {
	const capacity = 1 << 20
	d := disk{info: node.LogInfo{Capacity: capacity}}
	w := d.write(t, 1, "")
	admitted := 0
	for size := 10_000; size < capacity; size += 10_000 {
		for range 20 {
			if w.Admits(d.now, size, true) {
				admitted = size
				d.state = list{strings.Repeat("x", size)}
				w.Add(d.now, []byte(d.state[0]))
			}
			d.sync(w)
		}
	}
	if d.peak > capacity || admitted < capacity/6 || admitted > capacity/2 {
		t.Errorf("the log has reached %d bytes, and the largest record had %d", d.peak, admitted)
	}
}
