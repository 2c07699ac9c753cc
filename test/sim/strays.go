package sim

import "slices"

// Intrude stores a stranger's message in a branch's log, if there is one with room.
func (d *Disk) Intrude(branch string, data []byte) {
	s := d.stream(branch)
	if s.missing() || s.full(d.Limits, data) {
		return
	}
	s.entries, s.bytes, s.storedAt = append(s.entries, data), s.bytes+weight(data), d.now()
}

// IntrudeOnNote puts a stranger's message in the place of a branch's note, until the next append.
func (d *Disk) IntrudeOnNote(branch string) {
	if s := d.stream(branch); s.claimed {
		s.strayNote = true
	}
}

// intrude has a stranger publish on a log's subject, a few times in a row, or on its note's.
func (f *faults) intrude(branch string) {
	if f.Chance(0.15) {
		f.Note(branch, "has a stray in place of its note")
		f.Disk.IntrudeOnNote(branch)
		return
	}
	count := pick(f.World, 1, 1, 1, 2, 6)
	f.Note(branch, "gets %d strays on its log", count)
	for range count {
		data := pick(f.World, []byte{}, []byte("hello"), []byte(`{"type":"io.nats.jetstream.api.v1.stream_info_response"}`), []byte("TXBL\x03 and no more than that, at some length"))
		if s := f.Disk.stream(branch); len(s.entries) > 0 && f.Chance(0.4) {
			data = slices.Clone(pick(f.World, s.entries...)) // as a direct get's answer has it, or a part of that
			data = data[:min(len(data), pick(f.World, 40, 200, 700))]
		}
		f.Disk.Intrude(branch, data)
	}
}
