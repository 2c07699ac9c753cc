package sim

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
)

var errBehind = errors.New("the stream ends before that message")

// SharedStream is the fake stream of events, or of changes. A put is a request to store one or more messages, on condition that the
// stream ends where the branch thinks it does.
type SharedStream struct {
	// Atomic lets it take several messages in one put. Window is how long it knows an ID for a duplicate.
	Atomic bool
	Window time.Duration
	// MaxBatch is the most that one put may have, or zero. Its info shows that only once a put has been refused for it.
	MaxBatch int
	// MaxBytes is the most that a message may have, and Capacity what all of one put may. Either may be zero.
	MaxBytes, Capacity int64
	// FullUntil is when it takes messages again, and MuteUntil when it answers again.
	FullUntil, MuteUntil time.Duration
	// ShowsRoom tells that it is full by a limit of its own, which its info shows, and not by its account's.
	ShowsRoom bool
	// Room is what it still takes while it is full.
	Room int64
	// Until LagUntil, reads lack its last two messages. LagAfterPut loses the answer to the next put, and begins a lag of that length.
	LagUntil    time.Duration
	LagAfterPut time.Duration
	// StealNextID has a stray message come just before the next put, with the ID of that put's last message.
	StealNextID bool
	// Ever is all that it has stored for the branches, in order.
	Ever []StoredMessage
	// Strays counts the messages of other publishers, which Ever lacks.
	Strays uint64
	// OnPut sees each put as it is asked for. It may be nil.
	OnPut func(p *Process, r *node.StreamRequest)

	kept       []StoredMessage // what it has now, strays included
	strayIDs   []StoredMessage // the strays that have taken an event's ID
	last       uint64
	generation int64 // how often it has been deleted
	putStarts  []int // for each of Ever, where its put begins
	// The processes that it has refused a put for MaxBatch, and those that its info has shown MaxBatch to.
	refusedBatch, knowMaxBatch []*Process
	staleReplies               int // in a row
}

// StoredMessage is a message of a SharedStream.
type StoredMessage struct {
	node.Publication
	At time.Duration
}

// Limit sets Room, MaxBytes, Capacity or MaxBatch, by its name in a script.
func (s *SharedStream) Limit(name string, n int64) {
	switch name {
	case "room":
		s.Room, s.ShowsRoom = n, true
	case "size":
		s.MaxBytes = n
	case "capacity":
		s.Capacity = n
	case "batch":
		s.MaxBatch = int(n)
	}
}

// Purge drops every message, as their age would.
func (s *SharedStream) Purge() { s.kept = nil }

// Delete makes it a new stream.
func (s *SharedStream) Delete() {
	s.kept, s.strayIDs, s.last, s.generation = nil, nil, 0, s.generation+1
}

// AddStray stores a message that no branch has sent.
func (s *SharedStream) AddStray(subject string) {
	s.last++
	s.Strays++
	s.kept = append(s.kept, StoredMessage{Publication: node.Publication{Seq: s.last, Subject: subject, Header: nats.Header{}, Data: []byte("stray")}})
}

// addStrayWithID stores a message that no branch has sent, under the ID of an event.
func (s *SharedStream) addStrayWithID(id string, now time.Duration) {
	s.AddStray(subjects.Event("stray"))
	m := &s.kept[len(s.kept)-1]
	m.Header.Set(safe.IDHeader, id)
	m.At = now
	s.strayIDs = append(s.strayIDs, *m)
}

// endOf returns the last message on a subject, or for "" the stream's, without so many at the end.
func (s *SharedStream) endOf(subject string, hidden int) uint64 {
	if subject == "" {
		return s.last - uint64(hidden)
	}
	for _, m := range slices.Backward(s.kept[:len(s.kept)-hidden]) {
		if m.Subject == subject {
			return m.Seq
		}
	}
	return 0
}

// requestStream is Env.Stream. Its requests meet the same faults as those to a log.
func (js *JetStream) requestStream(p *Process, r node.StreamRequest) {
	w, s := js.world, &js.Shared[r.Stream]
	answer := func(result node.StreamResult) {
		result.ID = r.ID
		if r.Op == node.StreamPrepare && result.MaxBatch > 0 && !slices.Contains(s.knowMaxBatch, p) {
			s.knowMaxBatch = append(s.knowMaxBatch, p)
		}
		p.Do(func() { p.Machine.(node.Branch).StreamDone(p.Now(), result) })
	}
	if p.dead {
		return
	}
	if r.Op == node.StreamPut {
		js.checkPut(p, s, &r)
	}
	switch lost := w.now < max(js.outages[p.Host], s.MuteUntil); {
	case r.Op == node.StreamDescribe && !lost && js.Timeout == 0:
		// Every owner checks the end of the stream now and then. With a fixed latency, that does not change the timing of a script.
		w.After(js.Slow+4*latency, func() { answer(js.performShared(s, p, &r)) })
	case lost || w.Chance(js.Timeout):
		w.After(w.Between(logTimeout/100, logTimeout), func() { answer(node.StreamResult{Err: errLogTimeout}) })
		if !lost && r.Op == node.StreamPut && w.Chance(0.7) {
			late := w.Between(0, 8*logTimeout>>(4*w.Rand.IntN(3)))
			js.lastLate = max(js.lastLate, w.now+late)
			w.After(late, func() { js.put(s, p, &r) })
		}
	default:
		w.After(js.Slow+w.Between(latency, 8*latency), func() {
			result := js.performShared(s, p, &r)
			if s.LagAfterPut > 0 && r.Op == node.StreamPut {
				s.LagUntil, s.LagAfterPut, result = w.now+s.LagAfterPut, 0, node.StreamResult{Err: errLogTimeout}
			}
			w.After(w.Between(latency, 4*latency), func() { answer(result) })
		})
	}
}

func (js *JetStream) checkPut(p *Process, s *SharedStream, r *node.StreamRequest) {
	if len(r.Messages) > 1 && !s.Atomic {
		js.world.Failf("%s puts %d messages at once into a stream that would take them one by one", p.Name, len(r.Messages))
	}
	if len(r.Messages) > s.MaxBatch && slices.Contains(s.knowMaxBatch, p) {
		js.world.Failf("%s has been told that a put may have %d messages, and puts %d", p.Name, s.MaxBatch, len(r.Messages))
	}
	if s.StealNextID {
		s.StealNextID = false
		s.addStrayWithID(r.Messages[len(r.Messages)-1].Header.Get(safe.IDHeader), js.world.now)
	}
	if s.OnPut != nil {
		s.OnPut(p, r)
	}
	if js.OnAppend != nil {
		js.OnAppend(p)
	}
}

// filter returns the subject that a request is about, or "" for all.
func filter(branch string, r *node.StreamRequest) string {
	if r.Stream == node.Changes {
		return subjects.Changes(branch)
	}
	return ""
}

func (js *JetStream) performShared(s *SharedStream, p *Process, r *node.StreamRequest) node.StreamResult {
	if r.Op == node.StreamPut {
		return js.put(s, p, r)
	}
	w, subject, hidden := js.world, filter(p.branch, r), 0
	switch {
	case r.Op == node.StreamDescribe: // it is never stale, and does not end a run of stale replies
	case s.staleReplies < 2 && w.Chance(js.Stale):
		s.staleReplies++
		hidden = w.Rand.IntN(min(len(s.kept), 4) + 1)
	default:
		s.staleReplies = 0
	}
	if w.now < s.LagUntil {
		hidden = min(len(s.kept), 2)
	}
	if r.Op != node.StreamNext {
		info := node.StreamResult{
			Name: "S", Created: s.generation + 1, Last: s.endOf(subject, hidden), End: s.endOf("", hidden), Atomic: s.Atomic,
			Room: -1, RoomMessages: -1, MaxBytes: s.MaxBytes, Capacity: s.Capacity,
		}
		if w.now < s.FullUntil && s.ShowsRoom {
			info.Room, info.RoomLimit = s.Room, "its limit"
		}
		if slices.Contains(s.refusedBatch, p) {
			info.MaxBatch = s.MaxBatch
		}
		return info
	}
	for _, m := range s.kept[:len(s.kept)-hidden] {
		if m.Seq >= r.Seq && (subject == "" || m.Subject == subject) {
			return node.StreamResult{Message: &m.Publication}
		}
	}
	if hidden > 0 || s.last < r.Seq {
		return node.StreamResult{Err: errBehind}
	}
	return node.StreamResult{}
}

// sizes returns what the largest of some messages counts for towards MaxBytes, and all of them towards Capacity and Room.
func sizes(which node.Stream, messages []node.Publication) (largest, total int64) {
	for _, m := range messages {
		size := len(m.Data)
		if which == node.Events {
			size = (&nats.Msg{Header: m.Header, Data: m.Data}).Size()
		}
		largest, total = max(largest, int64(size)), total+int64(size+len(m.Subject)+storeOverhead)
	}
	return largest, total
}

// duplicate answers a put that has an ID which the stream still knows.
func (s *SharedStream) duplicate(r *node.StreamRequest, now time.Duration) (result node.StreamResult, found bool) {
	for _, m := range r.Messages {
		id := m.Header.Get(safe.IDHeader)
		for _, known := range [][]StoredMessage{s.Ever, s.strayIDs} {
			at := slices.IndexFunc(known, func(old StoredMessage) bool {
				return now-old.At < s.Window && id != "" && old.Header.Get(safe.IDHeader) == id
			})
			switch {
			case at < 0:
			case len(r.Messages) > 1:
				return node.StreamResult{AnyDuplicate: true}, true
			default:
				result.Duplicate = known[at].Seq
				if slices.ContainsFunc(s.kept, func(m StoredMessage) bool { return m.Seq == result.Duplicate }) {
					result.Message = &known[at].Publication
				}
				return result, true
			}
		}
	}
	return result, false
}

func (js *JetStream) put(s *SharedStream, p *Process, r *node.StreamRequest) node.StreamResult {
	now := js.world.now
	largest, total := sizes(r.Stream, r.Messages)
	switch full := now < s.FullUntil; {
	case s.MaxBatch > 0 && len(r.Messages) > s.MaxBatch:
		s.refusedBatch = append(s.refusedBatch, p)
		return node.StreamResult{Conflict: true}
	case full && total > s.Room, s.Capacity > 0 && total > s.Capacity:
		return node.StreamResult{Err: errFull, Refused: true}
	case s.MaxBytes > 0 && largest > s.MaxBytes:
		return node.StreamResult{Err: errTooLarge, Refused: true}
	}
	if result, found := s.duplicate(r, now); found {
		return result
	}
	if s.endOf(filter(p.branch, r), 0) != r.Seq {
		return node.StreamResult{Conflict: true}
	}
	first := len(s.Ever)
	s.Room = max(s.Room-total, 0)
	for _, m := range r.Messages {
		s.last++
		m.Seq, s.putStarts = s.last, append(s.putStarts, first)
		s.kept, s.Ever = append(s.kept, StoredMessage{m, now}), append(s.Ever, StoredMessage{m, now})
	}
	return node.StreamResult{Last: s.last}
}

// Changes returns all that the stream has ever had of a branch.
func (js *JetStream) Changes(branch string) (all []changes.Change, err error) {
	for _, m := range js.Shared[node.Changes].Ever {
		var some []changes.Change
		if m.Subject != subjects.Changes(branch) {
			continue
		}
		if err := json.Unmarshal(m.Data, &some); err != nil {
			return nil, fmt.Errorf("%w: %s", err, m.Data)
		}
		all = append(all, some...)
	}
	return all, nil
}
