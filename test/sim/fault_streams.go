package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// streamFaults is the faults of the streams of events and of changes, and stray messages in those and in the logs. A stray is a message
// that some other publisher has sent to a subject of txbus.
type streamFaults struct {
	*World
	settings *settings

	purged        [2]bool // by node.Stream: it has lost its messages
	limitedEvents bool    // the stream of events has had limits on sizes
}

// mayInject reports false if it leaves the moment to other faults.
func (f *streamFaults) mayInject(length time.Duration) bool {
	if !f.settings.usesStreams() || f.Chance(0.85) {
		return false
	}
	which := pick(f.World, node.Events, node.Changes)
	switch s := &f.JetStream.Shared[which]; {
	case f.settings.mayPurge:
		f.Note("", "stream %d loses all its messages", which)
		s.Purge()
		f.purged[which] = true
	case f.Chance(0.4):
		f.Note("", "stream %d gets a stray message", which)
		s.AddStray(subjects.Changes(pick(f.World, f.settings.workload.Branches...)))
	case which == node.Events && f.Chance(0.25):
		f.limitEvents(length)
	case which == node.Events && f.Chance(0.3):
		f.Note("", "stream %d will lose an answer, and then lag for %v", which, length)
		s.LagAfterPut = length
	case f.Chance(0.5):
		f.Note("", "stream %d does not answer for %v", which, length)
		s.MuteUntil = f.now + length
	default:
		f.Note("", "stream %d is full for %v", which, length)
		s.FullUntil = f.now + length
		if which == node.Events {
			s.Room = f.Rand.Int64N(1000)
		}
	}
	return true
}

// limitEvents lowers a limit of the stream of events for a while: below any event, or below those of a transaction that has several.
func (f *streamFaults) limitEvents(length time.Duration) {
	s := &f.JetStream.Shared[node.Events]
	if f.Chance(0.5) {
		s.MaxBytes = 40
	} else {
		s.Capacity = 500
	}
	f.limitedEvents = true
	f.Note("", "for %v the stream of events takes %d bytes in a message and %d in all", length, s.MaxBytes, s.Capacity)
	f.After(length, func() { s.MaxBytes, s.Capacity = 0, 0 })
}

// mayAddStrayChanges adds one stray to a branch's changes, or a burst. It reports false if it leaves the moment to other faults.
func (f *streamFaults) mayAddStrayChanges() bool {
	if f.settings.workload.History == 0 || !f.settings.durable || f.Chance(0.85) {
		return false
	}
	branch := pick(f.World, f.settings.workload.Branches...)
	for range pick(f.World, 1, 1, 3, 20) {
		kind := pick(f.World, StrayKinds...)
		f.Note(branch, "gets a stray message among its changes: %s", kind)
		f.JetStream.AddStraysToChanges(branch, kind)
	}
	return true
}

// addStraysToLog adds a few in a row to a branch's log, or puts one in the place of its entry in the register.
func (f *streamFaults) addStraysToLog(branch string) {
	if f.Chance(0.15) {
		f.Note(branch, "has a stray in place of its note")
		f.JetStream.AddStrayToRegister(branch)
		return
	}
	count := pick(f.World, 1, 1, 1, 2, 6)
	f.Note(branch, "gets %d strays on its log", count)
	for range count {
		data := pick(f.World, []byte{}, []byte("hello"), []byte(`{"type":"io.nats.jetstream.api.v1.stream_info_response"}`), []byte("TXBL\x03 and no more than that, at some length"))
		if s := f.JetStream.log(branch); len(s.entries) > 0 && f.Chance(0.4) {
			data = slices.Clone(pick(f.World, s.entries...)) // as when the reply to a direct get is sent there, whole or in part
			data = data[:min(len(data), pick(f.World, 40, 200, 700))]
		}
		f.JetStream.AddStrayToLog(branch, data)
	}
}
