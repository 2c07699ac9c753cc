package sim

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
)

var errBehind = errors.New("the stream ends before that message")

// Shared is the fake stream of events, or of changes.
type Shared struct {
	// Atomic lets it take several messages in one put. Window is how long it knows an ID for a duplicate.
	Atomic bool
	Window time.Duration
	// MaxBytes is the most that a message may have, or zero.
	MaxBytes int64
	// FullUntil is when it takes messages again, and MuteUntil when it answers again.
	FullUntil, MuteUntil time.Duration
	// ShowsRoom tells that it is full by a limit of its own, which a look shows, and not by its account's.
	ShowsRoom bool
	// BehindUntil is when reads stop lacking its last two messages. Deaf loses the answer to the next put, and begins such a time.
	BehindUntil time.Duration
	Deaf        time.Duration
	// Ever is all that it has stored, in order.
	Ever []Stored
	// OnPut sees each put as it is asked for. It may be nil.
	OnPut func(p *Process, r *node.StreamRequest)

	kept  []Stored
	last  uint64
	stale int // answers in a row
}

// Stored is a message of a Shared.
type Stored struct {
	node.Publication
	At time.Duration
}

// Purge drops every message, as their age would.
func (s *Shared) Purge() { s.kept = nil }

// Delete makes it a new stream.
func (s *Shared) Delete() { s.kept, s.last = nil, 0 }

// Intrude stores a message that no branch has sent.
func (s *Shared) Intrude(subject string) {
	s.last++
	s.kept = append(s.kept, Stored{Publication: node.Publication{Seq: s.last, Subject: subject, Header: nats.Header{}, Data: []byte("stray")}})
}

// endOf returns the last message on a subject, or for "" the stream's, without so many at the end.
func (s *Shared) endOf(subject string, hidden int) node.FeedEnd {
	if subject == "" {
		return node.FeedEnd{At: s.last - uint64(hidden)}
	}
	for _, m := range slices.Backward(s.kept[:len(s.kept)-hidden]) {
		if m.Subject == subject {
			span, _ := node.SpanOf(m.Header)
			return node.FeedEnd{At: m.Seq, Last: span.Last}
		}
	}
	return node.FeedEnd{End: s.last - uint64(hidden)}
}

// relay is Env.Stream. Its requests meet the faults of the log's.
func (d *Disk) relay(p *Process, r node.StreamRequest) {
	w, s := d.world, &d.Shared[r.Stream]
	answer := func(result node.StreamResult) {
		result.ID = r.ID
		p.Do(func() { p.Machine.(node.Branch).StreamDone(p.Now(), result) })
	}
	if p.dead {
		return
	}
	if r.Op == node.StreamPut {
		d.checkPut(p, s, &r)
	}
	switch lost := w.now < max(d.outages[p.Host], s.MuteUntil); {
	case lost || w.Chance(d.Timeout):
		w.After(w.Between(logTimeout/100, logTimeout), func() { answer(node.StreamResult{Err: errLogTimeout}) })
		if !lost && r.Op == node.StreamPut && w.Chance(0.7) {
			late := w.Between(0, 8*logTimeout>>(4*w.Rand.IntN(3)))
			d.lastLate = max(d.lastLate, w.now+late)
			w.After(late, func() { d.put(s, p.branch, &r) })
		}
	default:
		w.After(d.Slow+w.Between(latency, 8*latency), func() {
			result := d.performShared(s, p.branch, &r)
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

func (d *Disk) performShared(s *Shared, branch string, r *node.StreamRequest) node.StreamResult {
	if r.Op == node.StreamPut {
		return d.put(s, branch, r)
	}
	w, subject, hidden := d.world, filter(branch, r), 0
	if s.stale++; s.stale <= 2 && w.Chance(d.Stale) {
		hidden = w.Rand.IntN(min(len(s.kept), 4) + 1)
	} else {
		s.stale = 0
	}
	if w.now < s.BehindUntil {
		hidden = min(len(s.kept), 2)
	}
	if r.Op == node.StreamLook {
		end := s.endOf(subject, hidden)
		room := int64(-1)
		if w.now < s.FullUntil && s.ShowsRoom {
			room = 0
		}
		return node.StreamResult{Last: end.At, LastChange: end.Last, End: s.endOf("", hidden).At, Atomic: s.Atomic, Room: room, MaxBytes: s.MaxBytes}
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

func (d *Disk) put(s *Shared, branch string, r *node.StreamRequest) node.StreamResult {
	now := d.world.now
	for _, m := range r.Messages {
		id := m.Header.Get(safe.IDHeader)
		at := slices.IndexFunc(s.Ever, func(old Stored) bool { return now-old.At < s.Window && id != "" && old.Header.Get(safe.IDHeader) == id })
		switch {
		case now < s.FullUntil:
			return node.StreamResult{Err: errFull, Refused: true}
		case s.MaxBytes > 0 && int64(len(m.Data)) > s.MaxBytes:
			return node.StreamResult{Err: errTooLarge, Refused: true}
		case at >= 0 && len(r.Messages) > 1:
			return node.StreamResult{Err: errors.New("the batch has a duplicate")}
		case at >= 0:
			return node.StreamResult{Duplicate: s.Ever[at].Seq}
		}
	}
	if s.endOf(filter(branch, r), 0).At != r.Seq {
		return node.StreamResult{Conflict: true}
	}
	for _, m := range r.Messages {
		s.last++
		m.Seq = s.last
		s.kept, s.Ever = append(s.kept, Stored{m, now}), append(s.Ever, Stored{m, now})
	}
	return node.StreamResult{Last: s.last}
}

// feedEnd is what an open says of a branch's changes.
func (d *Disk) feedEnd(branch string) *node.FeedEnd {
	s := &d.Shared[node.Changes]
	if d.world.now < s.MuteUntil {
		return nil
	}
	return new(s.endOf(subjects.Changes(branch), 0))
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
