package feed

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
)

// A watcher keeps nothing here between two requests. What is stored is true whoever reads it, so only an answer about what is not
// there needs a proof of ownership.

// watcher is one changes.Request.
type watcher struct {
	reply    string
	needle   []byte
	from, at uint64
	until    time.Duration
}

// maxRequestBytes holds the longest prefix, however it is spelled.
const maxRequestBytes = 8 * bus.MaxNameBytes

// Watch answers a request, now or later. Unfit is why the branch cannot prove that it is the owner, or "".
func (f *Feed) Watch(reply string, text []byte, unfit string) {
	var request changes.Request
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	switch {
	case !safe.Reply(reply):
		f.Port.Malformed++
		return
	case len(text) > maxRequestBytes || decoder.Decode(&request) != nil || decoder.More():
		f.Port.Malformed++
		f.refuse(reply, changes.Invalid, `a request is such as {"from":"17","prefix":"user/"}, with its numbers in quotes`)
		return
	case !f.on:
		f.refuse(reply, changes.Invalid, f.NoHistory().Detail)
		return
	case f.watchers == f.Thresholds.Of(maxReaders):
		f.refuse(reply, changes.Busy, fmt.Sprintf("branch %s has %d watchers already", f.Name, f.watchers))
		return
	}
	w := &watcher{reply: reply, needle: appendKey([]byte(keyField), f.Name, request.Prefix), at: request.At}
	next := f.next
	switch {
	case request.From != nil && *request.From <= next:
		if w.from = *request.From; w.from == 1 && !f.Durable {
			w.from = f.origin // a branch in memory has started empty there
		}
		f.watchers++
		f.serve(w)
	case unfit != "":
		f.refuse(reply, changes.Unavailable, unfit)
	case request.From == nil:
		f.asOwner(func() { f.Port.Answer(reply, fmt.Sprintf(`{"changes":[],"next":"%d"}`, next)) })
	default:
		f.tellGone(reply, fmt.Sprintf("branch %s has not come to change %d: its next is %d", f.Name, *request.From, next))
	}
}

// asOwner answers a watcher after a proof of ownership.
func (f *Feed) asOwner(answer func()) {
	f.watchers++
	f.Sync(func() {
		f.watchers--
		answer()
	})
}

func (f *Feed) tellGone(reply, message string) {
	f.asOwner(func() { f.refuse(reply, changes.Gone, message) })
}

// NoHistory returns the failure of a read while the feed is off.
func (f *Feed) NoHistory() *bus.Failure {
	return &bus.Failure{Cause: bus.Invalid, Branch: f.Name, Detail: "branch " + f.Name + " keeps no history: start it with --history, such as --history 720h"}
}

func (f *Feed) refuse(reply, code, message string) {
	text, _ := json.Marshal(changes.Answer{Changes: []changes.Change{}, Error: &changes.Error{Code: code, Message: message}}) // it has nothing that could fail
	f.Port.Answer(reply, string(text))
}

func (f *Feed) serve(w *watcher) {
	if w.from > f.settled() {
		w.until = f.Now().Mono + changes.PollTime
		f.polling = append(f.polling, w)
		return
	}
	if m := f.tail.search(w.from, func(m *message) uint64 { return m.Last }); !f.Durable || m != nil && m.First <= w.from {
		f.answer(w, m)
		return
	}
	f.search(w, &search{low: 1, high: f.reach, settled: f.settled()}, w.at+1)
}

// search is for the first message that ends with a change or a later one. It is best, or between low and high.
type search struct {
	low, high uint64
	best      *message
	settled   uint64 // when it began
}

// search goes on at the stream's message probe.
func (f *Feed) search(w *watcher, s *search, probe uint64) {
	if s.low > s.high {
		if s.best == nil && w.from == 0 {
			w.from = s.settled + 1
			f.answer(w, &message{Span: node.Span{First: w.from, Last: s.settled}})
		} else {
			f.answer(w, s.best)
		}
		return
	}
	probe = min(max(probe, s.low), s.high)
	f.fetch(probe, false, func(m *message, err error) {
		switch {
		case err != nil:
			f.watchers--
			f.refuse(w.reply, changes.Unavailable, "the changes of branch "+f.Name+" cannot be read: "+err.Error())
			return
		case m == nil:
			s.high = probe - 1
		case m.Last < w.from:
			s.low = m.at + 1
		case m.First <= w.from:
			f.answer(w, m)
			return
		default:
			s.best, s.high = m, probe-1
		}
		f.search(w, s, s.low+(s.high-min(s.low, s.high))/2)
	})
}

// answer takes the first message that ends with the watcher's change or a later one, or nil.
func (f *Feed) answer(w *watcher, m *message) {
	f.watchers--
	if m == nil {
		m = &message{Span: node.Span{First: f.settled() + 1, Last: f.settled()}}
	}
	if w.from != 0 && m.First > w.from {
		f.tellGone(w.reply, fmt.Sprintf("branch %s does not have change %d, and the next that it has is %d", f.Name, w.from, m.First))
		return
	}
	b := []byte(`{"changes":[`)
	for from, count := 0, 0; ; {
		at := bytes.Index(m.data[from:], w.needle)
		if at < 0 {
			break
		}
		var line []byte
		if line, from = lineAround(m.data, from+at); m.First >= w.from || numberAfter(line, seqField) >= w.from {
			if count++; count > 1 {
				b = append(b, separator...)
			}
			b = append(b, line...)
		}
	}
	if !f.Port.Answer(w.reply, string(fmt.Appendf(b, `],"next":"%d","at":"%d"}`, m.Last+1, m.at))) {
		f.refuse(w.reply, changes.Unavailable, "the changes are larger than the NATS server's max_payload")
	}
}

func (f *Feed) reviewWatchers() {
	for len(f.polling) > 0 && f.Now().Mono >= f.polling[0].until {
		w := f.polling[0]
		f.polling[0], f.polling = nil, f.polling[1:]
		f.watchers--
		if why := f.Trouble(); why != "" && f.Count > 0 {
			f.refuse(w.reply, changes.Unavailable, "the changes of branch "+f.Name+" cannot be stored: "+why)
		} else {
			f.Port.Answer(w.reply, fmt.Sprintf(`{"changes":[],"next":"%d","at":"%d"}`, w.from, w.at))
		}
	}
	if f.reviewed == f.settled() {
		return
	}
	f.reviewed = f.settled()
	var ready []*watcher
	f.polling = slices.DeleteFunc(f.polling, func(w *watcher) bool {
		if w.from <= f.reviewed {
			ready = append(ready, w)
		}
		return w.from <= f.reviewed
	})
	for _, w := range ready {
		f.serve(w)
	}
}
