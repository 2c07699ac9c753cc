package wal

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/internal/node"
)

func (d *disk) intrude(messages ...string) {
	for _, data := range messages {
		seq := uint64(1)
		if len(d.entries) > 0 {
			seq += d.entries[len(d.entries)-1].Seq
		}
		d.entries = append(d.entries, node.LogEntry{Seq: seq, Data: []byte(data)})
	}
}

func TestStraysArePassedOverWhereverTheyAre(t *testing.T) {
	var d, other disk
	other.write(t, 9, strings.Split("abcdefghijklmnopqrstuvwxyz", "")...)
	d.intrude("before the first entry", "")
	w := d.write(t, 1, "a")
	own := string(d.entries[2].Data)
	strays := []string{"hello", "", "TXBL", own, own[:len(own)-1], string(other.entries[0].Data), string(other.entries[25].Data)}
	d.intrude(strays...)
	d.state = append(d.state, "b")
	w.Add(d.now, []byte("b"))
	d.sync(w)
	if w.Fenced() || !w.Idle() || w.Strays != uint64(2+len(strays)) {
		t.Fatalf("fenced %v, idle %v, %d strays", w.Fenced(), w.Idle(), w.Strays)
	}
	d.intrude("after the last")
	d.write(t, 2, "c")
	w = d.write(t, 3)
	if strings.Join(d.state, " ") != "a b c" || w.Strays != uint64(3+len(strays)) {
		t.Errorf("%q, with %d strays", d.state, w.Strays)
	}
}

func TestAStrayDoesNotHideAnotherOwner(t *testing.T) {
	var d disk
	former := d.write(t, 1, "a")
	d.intrude("hello", "again")
	d.write(t, 2)
	d.intrude("hello")
	d.sync(former)
	if !former.Fenced() {
		t.Error("the former owner goes on")
	}
}

// The new stream is shorter than the old one with its strays, and no shorter than its entries.
func TestAnOwnerBehindStraysNoticesANewStream(t *testing.T) {
	var d, other disk
	other.write(t, 9, "x", "y")
	w := d.write(t, 1, "a")
	d.intrude("hello", "again")
	d.lose = func(r node.LogRequest) bool {
		if r.Seq > r.After+1 {
			d.entries, d.lose = other.entries, nil
		}
		return false
	}
	w.Sync(func() {})
	for range 20 {
		d.step(w.Pump, w.Done)
	}
	if d.lose != nil || !w.Fenced() {
		t.Errorf("it has tried behind the strays: %v, and is fenced: %v", d.lose == nil, w.Fenced())
	}
}

// The new stream has a stray in the place of the owner's next entry.
func TestAnOwnerDoesNotAppendBehindTheStraysOfANewStream(t *testing.T) {
	var d, other disk
	other.write(t, 9, "x")
	w := d.write(t, 1, "a", "b")
	for len(other.entries) <= len(d.entries) {
		other.intrude("hello")
	}
	d.entries = slices.Clone(other.entries)
	d.sync(w)
	if !w.Fenced() || len(d.entries) != len(other.entries) {
		t.Errorf("fenced %v, and the stream has grown from %d to %d messages", w.Fenced(), len(other.entries), len(d.entries))
	}
}

func TestATrimmedLogMayStartWithAStray(t *testing.T) {
	var d disk
	w := d.write(t, 1, "x", "y")
	d.intrude(string(d.entries[1].Data))
	w.checkpointer.wanted = true
	for range 8 {
		d.step(w.Pump, w.Done)
	}
	if _, err := entryAt(d.entries[0].Seq, d.entries[0].Data); !errors.Is(err, errStray) {
		t.Fatalf("the log starts with entry %d", d.entries[0].Seq)
	}
	d.write(t, 2)
	if strings.Join(d.state, " ") != "y" {
		t.Errorf("%q", d.state)
	}
}

// Nothing in the message tells that it was an entry. The next one does, or else the register.
func TestAnEntryThatIsOverwrittenIsNoStray(t *testing.T) {
	var d disk
	d.write(t, 1, "a", "b", "c")
	sound := d.entries
	for i := range sound {
		d.entries, d.info = slices.Clone(sound), node.LogInfo{Log: 1, Reached: uint64(len(sound))}
		d.entries[i].Data = []byte("hello")
		if _, err := d.own(Campaign{Writer: 2}); !errors.Is(err, ErrDamaged) {
			t.Errorf("entry %d: %v", i+1, err)
		}
	}
}

func TestEntriesUnderOtherSequencesAreNoStrays(t *testing.T) {
	var sound disk
	sound.write(t, 1, "a", "b", "c")
	for name, picked := range map[string][]int{"without its start": {1, 2, 3}, "without one": {0, 2, 3}, "with one more": {0, 1, 1, 2, 3}} {
		var d disk
		for _, i := range picked {
			d.intrude(string(sound.entries[i].Data))
		}
		if _, err := d.own(Campaign{Writer: 2}); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAMirrorCannotPassEntriesOffAsStrays(t *testing.T) {
	var d disk
	d.write(t, 1, "a", "b")
	d.mirror = slices.Clone(d.entries)
	d.mirror[2].Data = []byte("hello")
	if w := d.write(t, 2); w.Fenced() || strings.Join(d.state, " ") != "a b" {
		t.Errorf("%q, fenced %v", d.state, w.Fenced())
	}
}

// A follower's copy may be of a stream that has gone back since, so that an entry now has the place of a stray.
func TestACandidateReadsTheStraysAtTheEndAgain(t *testing.T) {
	var d disk
	d.write(t, 1, "a", "b")
	sound := d.entries
	d.entries = slices.Clone(sound)
	d.entries[len(sound)-1].Data = []byte("hello")
	d.state = nil
	l := NewLoader(&Device{Submit: func(r node.LogRequest) { d.pending = append(d.pending, r) }}, &d.state)
	load := func() string {
		for !l.CaughtUp() && l.Err() == nil {
			d.step(l.Pump, l.Done)
		}
		return strings.Join(d.state, " ")
	}
	followed := load()
	d.entries = sound
	l.Campaign(Campaign{Writer: 2})
	if owned := load(); followed != "a" || owned != "a b" || l.Err() != nil {
		t.Errorf("it follows to %q, and takes over %q: %v", followed, owned, l.Err())
	}
}
