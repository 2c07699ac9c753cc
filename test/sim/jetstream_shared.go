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

// Shared is the fake stream of events, or of changes.
type Shared struct {
	// Atomic lets it take several messages in one put. Window is how long it knows an ID for a duplicate.
	Atomic bool
	Window time.Duration
	// MaxBatch is the most that one put may have, or zero. A look shows it only once a put has been refused for that.
	MaxBatch int
	// MaxBytes is the most that a message may have, and Capacity what all of one put may. Either may be zero.
	MaxBytes, Capacity int64
	// FullUntil is when it takes messages again, and MuteUntil when it answers again.
	FullUntil, MuteUntil time.Duration
	// ShowsRoom tells that it is full by a limit of its own, which a look shows, and not by its account's.
	ShowsRoom bool
	// Room is what it still takes while it is full.
	Room int64
	// BehindUntil is when reads stop lacking its last two messages. Deaf loses the answer to the next put, and begins such a time.
	BehindUntil time.Duration
	Deaf        time.Duration
	// Forge has a stray message come just before the next put, with the ID of that put's last message.
	Forge bool
	// Ever is all that it has stored, in order.
	Ever []Stored
	// Intruded counts the stray messages, which Ever lacks.
	Intruded uint64
	// OnPut sees each put as it is asked for. It may be nil.
	OnPut func(p *Process, r *node.StreamRequest)

	kept   []Stored
	forged []Stored
	last   uint64
	made   int64
	puts   []int // for each of Ever, where its put begins
	// told has the processes that it has refused a put for MaxBatch, and warned those that a look has shown it to.
	told, warned []*Process
	stale        int // answers in a row
}

// Stored is a message of a Shared.
type Stored struct {
	node.Publication
	At time.Duration
}

// Limit sets Room, MaxBytes, Capacity or MaxBatch, by its name in a script.
func (s *Shared) Limit(name string, n int64) {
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
func (s *Shared) Purge() { s.kept = nil }

// Delete makes it a new stream.
func (s *Shared) Delete() { s.kept, s.forged, s.last, s.made = nil, nil, 0, s.made+1 }

// Intrude stores a message that no branch has sent.
func (s *Shared) Intrude(subject string) {
	s.last++
	s.Intruded++
	s.kept = append(s.kept, Stored{Publication: node.Publication{Seq: s.last, Subject: subject, Header: nats.Header{}, Data: []byte("stray")}})
}

// forge stores a message that no branch has sent, under the ID of an event.
func (s *Shared) forge(id string, now time.Duration) {
	s.Intrude(subjects.Event("stray"))
	m := &s.kept[len(s.kept)-1]
	m.Header.Set(safe.IDHeader, id)
	m.At = now
	s.forged = append(s.forged, *m)
}

// endOf returns the last message on a subject, or for "" the stream's, without so many at the end.
func (s *Shared) endOf(subject string, hidden int) uint64 {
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

// relay is Env.Stream. Its requests meet the faults of the log's.
func (d *Disk) relay(p *Process, r node.StreamRequest) {
	w, s := d.world, &d.Shared[r.Stream]
	answer := func(result node.StreamResult) {
		result.ID = r.ID
		if r.Op == node.StreamLook && result.MaxBatch > 0 && !slices.Contains(s.warned, p) {
			s.warned = append(s.warned, p)
		}
		p.Do(func() { p.Machine.(node.Branch).StreamDone(p.Now(), result) })
	}
	if p.dead {
		return
	}
	if r.Op == node.StreamPut {
		d.checkPut(p, s, &r)
	}
	switch lost := w.now < max(d.outages[p.Host], s.MuteUntil); {
	case r.Op == node.StreamPeek && !lost && d.Timeout == 0:
		// Every owner peeks now and then, also in the scripts, which have no use for another source of jitter.
		w.After(d.Slow+4*latency, func() { answer(d.performShared(s, p, &r)) })
	case lost || w.Chance(d.Timeout):
		w.After(w.Between(logTimeout/100, logTimeout), func() { answer(node.StreamResult{Err: errLogTimeout}) })
		if !lost && r.Op == node.StreamPut && w.Chance(0.7) {
			late := w.Between(0, 8*logTimeout>>(4*w.Rand.IntN(3)))
			d.lastLate = max(d.lastLate, w.now+late)
			w.After(late, func() { d.put(s, p, &r) })
		}
	default:
		w.After(d.Slow+w.Between(latency, 8*latency), func() {
			result := d.performShared(s, p, &r)
			if s.Deaf > 0 && r.Op == node.StreamPut {
				s.BehindUntil, s.Deaf, result = w.now+s.Deaf, 0, node.StreamResult{Err: errLogTimeout}
			}
			w.After(w.Between(latency, 4*latency), func() { answer(result) })
		})
	}
}

func (d *Disk) checkPut(p *Process, s *Shared, r *node.StreamRequest) {
	if len(r.Messages) > 1 && !s.Atomic {
		d.world.Failf("%s puts %d messages at once into a stream that would take them one by one", p.Name, len(r.Messages))
	}
	if len(r.Messages) > s.MaxBatch && slices.Contains(s.warned, p) {
		d.world.Failf("%s has been told that a put may have %d messages, and puts %d", p.Name, s.MaxBatch, len(r.Messages))
	}
	if s.Forge {
		s.Forge = false
		s.forge(r.Messages[len(r.Messages)-1].Header.Get(safe.IDHeader), d.world.now)
	}
	if s.OnPut != nil {
		s.OnPut(p, r)
	}
	if d.OnAppend != nil {
		d.OnAppend(p)
	}
}

// filter returns the subject that a request is about, or "" for all.
func filter(branch string, r *node.StreamRequest) string {
	if r.Stream == node.Changes {
		return subjects.Changes(branch)
	}
	return ""
}

func (d *Disk) performShared(s *Shared, p *Process, r *node.StreamRequest) node.StreamResult {
	if r.Op == node.StreamPut {
		return d.put(s, p, r)
	}
	w, subject, hidden := d.world, filter(p.branch, r), 0
	switch {
	case r.Op == node.StreamPeek: // it comes between the others, and would end their run
	case s.stale < 2 && w.Chance(d.Stale):
		s.stale++
		hidden = w.Rand.IntN(min(len(s.kept), 4) + 1)
	default:
		s.stale = 0
	}
	if w.now < s.BehindUntil {
		hidden = min(len(s.kept), 2)
	}
	if r.Op != node.StreamNext {
		look := node.StreamResult{
			Name: "S", Made: s.made + 1, Last: s.endOf(subject, hidden), End: s.endOf("", hidden), Atomic: s.Atomic,
			Room: -1, RoomMessages: -1, MaxBytes: s.MaxBytes, Capacity: s.Capacity,
		}
		if w.now < s.FullUntil && s.ShowsRoom {
			look.Room, look.RoomLimit = s.Room, "its limit"
		}
		if slices.Contains(s.told, p) {
			look.MaxBatch = s.MaxBatch
		}
		return look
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
func (s *Shared) duplicate(r *node.StreamRequest, now time.Duration) (result node.StreamResult, found bool) {
	for _, m := range r.Messages {
		id := m.Header.Get(safe.IDHeader)
		for _, known := range [][]Stored{s.Ever, s.forged} {
			at := slices.IndexFunc(known, func(old Stored) bool { return now-old.At < s.Window && id != "" && old.Header.Get(safe.IDHeader) == id })
			switch {
			case at < 0:
			case len(r.Messages) > 1:
				return node.StreamResult{AnyDuplicate: true}, true
			default:
				result.Duplicate = known[at].Seq
				if slices.ContainsFunc(s.kept, func(m Stored) bool { return m.Seq == result.Duplicate }) {
					result.Message = &known[at].Publication
				}
				return result, true
			}
		}
	}
	return result, false
}

func (d *Disk) put(s *Shared, p *Process, r *node.StreamRequest) node.StreamResult {
	now := d.world.now
	largest, total := sizes(r.Stream, r.Messages)
	switch full := now < s.FullUntil; {
	case s.MaxBatch > 0 && len(r.Messages) > s.MaxBatch:
		s.told = append(s.told, p)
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
		m.Seq, s.puts = s.last, append(s.puts, first)
		s.kept, s.Ever = append(s.kept, Stored{m, now}), append(s.Ever, Stored{m, now})
	}
	return node.StreamResult{Last: s.last}
}

// Changes returns all that the stream has ever had of a branch.
func (d *Disk) Changes(branch string) (all []changes.Change, err error) {
	for _, m := range d.Shared[node.Changes].Ever {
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
