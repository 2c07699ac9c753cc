package feed

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
)

// A watcher keeps nothing here between two requests. What is stored is true whoever reads it, so only an answer about what is not
// there needs a proof of ownership.

var (
	// Watchers get roundBytes of answers in each roundTime, less what the connection has yet to take. That leaves commits the
	// processor and the network.
	roundBytes = threshold.New("feed.roundBytes", 512<<10, 1, 1000)
	// maxSearches leaves most of maxReads to statements.
	maxSearches = threshold.New("feed.maxSearches", 4, 1)
)

const (
	roundTime = 10 * time.Millisecond
	// scanShare is how many bytes of a message cost as much to look through as one of an answer does to send.
	scanShare = 8
	// maxRequestBytes holds the longest prefix, however it is spelled.
	maxRequestBytes = 8 * bus.MaxNameBytes
)

// watcher is one changes.Request.
type watcher struct {
	reply    string
	needle   []byte
	from, at uint64
	until    time.Duration // when it is answered at the latest, unless its search has begun
}

// watchers answers the requests in turn. One that does not get its turn in time is told "busy", so none waits in silence.
type watchers struct {
	feed  *Feed
	count int

	polling  []*watcher // for a change to be stored, in the order that they give up
	reviewed uint64     // the last stored change that those have been told of
	// Those who keep up do not wait behind those who need the stream.
	near, far []*watcher

	spent    int // in this round
	roundEnd time.Duration

	searches   int
	shelf      *shelf // or nil
	unreadable error  // why the latest read has failed
}

// Watch answers a request, now or later. Unfit is why the branch cannot prove that it is the owner, or "".
func (f *Feed) Watch(reply string, text []byte, unfit string) {
	var request changes.Request
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	switch all := &f.watchers; {
	case !safe.Reply(reply):
		f.Port.Malformed++
	case len(text) > maxRequestBytes || decoder.Decode(&request) != nil || decoder.More():
		f.Port.Malformed++
		all.refuse(reply, changes.Invalid, `a request is such as {"from":"17","prefix":"user/"}, with its numbers in quotes`)
	case !f.on:
		all.refuse(reply, changes.Invalid, f.NoHistory().Detail)
	case all.count >= f.Thresholds.Of(maxReaders):
		all.refuse(reply, changes.Busy, fmt.Sprintf("branch %s has %d watchers already", f.Name, all.count))
	case request.From != nil && *request.From <= f.next:
		all.count++
		all.enqueue(&watcher{
			reply: reply, needle: appendKey([]byte(keyField), f.Name, request.Prefix), from: *request.From, at: request.At,
			until: f.Now().Mono + changes.PollTime,
		})
	case unfit != "":
		all.refuse(reply, changes.Unavailable, unfit)
	case request.From == nil:
		all.tellNext(reply, f.next)
	default:
		all.tellGone(reply, fmt.Sprintf("branch %s has not come to change %d: its next is %d", f.Name, *request.From, f.next))
	}
}

// NoHistory returns the failure of a read while the feed is off.
func (f *Feed) NoHistory() *bus.Failure {
	return &bus.Failure{Cause: bus.Invalid, Branch: f.Name, Detail: "branch " + f.Name + " keeps no history: start it with --history, such as --history 720h"}
}

// asOwner answers a watcher after a proof of ownership, by when every number so far is in the log.
func (all *watchers) asOwner(answer func()) {
	all.count++
	all.feed.Sync(func() {
		all.count--
		answer()
	})
}

func (all *watchers) tellNext(reply string, next uint64) {
	all.asOwner(func() { all.feed.Port.Answer(reply, fmt.Sprintf(`{"changes":[],"next":"%d"}`, next)) })
}

func (all *watchers) tellGone(reply, message string) {
	all.asOwner(func() { all.refuse(reply, changes.Gone, message) })
}

func (all *watchers) refuse(reply, code, message string) {
	text, _ := json.Marshal(changes.Answer{Changes: []changes.Change{}, Error: &changes.Error{Code: code, Message: message}}) // it has nothing that could fail
	all.feed.Port.Answer(reply, string(text))
}

// wanted returns the number of the change that a watcher is to get first, and false if its position is not of this history.
func (all *watchers) wanted(w *watcher) (seq uint64, ours bool) {
	if w.from == 0 {
		return all.feed.ceiling(0), true
	}
	seq = all.feed.Bridge(w.from)
	return seq, all.feed.ceiling(seq) == seq
}

// inTail returns the messages from the one that has a change on, and false if only the stream can tell.
func (all *watchers) inTail(seq uint64) ([]*message, bool) {
	messages := all.feed.tail.from(seq)
	return messages, !all.feed.Durable || len(messages) > 0 && messages[0].First <= seq
}

func (all *watchers) enqueue(w *watcher) {
	seq, ours := all.wanted(w)
	switch _, near := all.inTail(seq); {
	case !ours:
		all.endWithout(w, all.feed.ceiling(seq))
	case w.from != 0 && seq > all.feed.settled():
		all.polling = append(all.polling, w)
	case near:
		all.near = append(all.near, w)
	default:
		all.far = append(all.far, w)
	}
}

// endWithout ends a request whose change the branch does not have. Next is the first after that which it has, or will have.
func (all *watchers) endWithout(w *watcher, next uint64) {
	all.count--
	if w.from == 0 {
		all.tellNext(w.reply, next)
	} else {
		all.tellGone(w.reply, fmt.Sprintf("branch %s does not have change %d, and the next that it has is %d", all.feed.Name, w.from, next))
	}
}

func (all *watchers) wake() time.Duration {
	wake := node.Never
	if len(all.polling) > 0 {
		wake = all.polling[0].until
	}
	if all.shelf != nil {
		wake = min(wake, all.shelf.until)
	}
	if len(all.near)+len(all.far) > 0 {
		wake = min(wake, all.roundEnd)
	}
	return wake
}

func (all *watchers) review() {
	f := all.feed
	now := f.Now().Mono
	all.reviewPolling(now)
	if all.shelf != nil && now >= all.shelf.until {
		all.shelf = nil
	}
	if len(all.near)+len(all.far) == 0 {
		return
	}
	newRound := now >= all.roundEnd
	if newRound {
		all.spent, all.roundEnd = f.Port.Unsent, now+roundTime
	}
	for served := true; served && all.spent < f.Thresholds.Of(roundBytes); {
		served = len(all.near) > 0
		if served {
			all.serve(pop(&all.near))
		}
		if len(all.far) > 0 && all.searches < f.Thresholds.Of(maxSearches) {
			served = true
			all.serve(pop(&all.far))
		}
	}
	if newRound {
		all.dismissOverdue(now)
	}
}

func pop(queue *[]*watcher) *watcher {
	w := (*queue)[0]
	(*queue)[0], *queue = nil, (*queue)[1:]
	return w
}

func (all *watchers) reviewPolling(now time.Duration) {
	f := all.feed
	if all.reviewed != f.settled() {
		polling := all.polling
		all.reviewed, all.polling = f.settled(), nil
		for _, w := range polling {
			all.enqueue(w)
		}
	}
	for len(all.polling) > 0 && now >= all.polling[0].until {
		w := pop(&all.polling)
		all.count--
		if why := f.Trouble(); why != "" && f.Count > 0 {
			all.refuse(w.reply, changes.Unavailable, "the changes of branch "+f.Name+" cannot be stored: "+why)
		} else {
			f.Port.Answer(w.reply, fmt.Sprintf(`{"changes":[],"next":"%d","at":"%d"}`, w.from, w.at))
		}
	}
}

func (all *watchers) dismissOverdue(now time.Duration) {
	dismiss := func(w *watcher, cause error) bool {
		switch {
		case now < w.until:
			return false
		case cause != nil:
			all.fail(w, cause)
		default:
			all.count--
			all.refuse(w.reply, changes.Busy, "branch "+all.feed.Name+" is answering other watchers")
		}
		return true
	}
	all.near = slices.DeleteFunc(all.near, func(w *watcher) bool { return dismiss(w, nil) })
	all.far = slices.DeleteFunc(all.far, func(w *watcher) bool { return dismiss(w, all.unreadable) })
}

func (all *watchers) fail(w *watcher, cause error) {
	all.count--
	all.refuse(w.reply, changes.Unavailable, "the changes of branch "+all.feed.Name+" cannot be read: "+cause.Error())
}

// serve gives a watcher its turn. The tail may have moved on while it waited.
func (all *watchers) serve(w *watcher) {
	f := all.feed
	seq, _ := all.wanted(w)
	switch messages, near := all.inTail(seq); {
	case near:
		all.answer(w, messages, f.settled())
	case all.searches >= f.Thresholds.Of(maxSearches):
		all.far = append(all.far, w)
	default:
		if all.shelf == nil {
			all.shelf = &shelf{until: f.Now().Mono + shelfTime}
		}
		all.searches++
		all.search(w, newSearch(seq, 1, f.reach, w.at+1), all.shelf, f.settled())
	}
}

// search reads until it has the watcher's message. The changes up to settled were in the stream when it began.
func (all *watchers) search(w *watcher, s *search, shelf *shelf, settled uint64) {
	f := all.feed
	if s.expected == 0 {
		shelf.narrow(s)
	}
	if m := s.best; s.done() && m != nil && m.data == nil {
		s = newSearch(s.seq, m.at, f.reach, m.at) // it may have been dropped since
		s.expected = m.at
	}
	if s.done() {
		all.searches--
		var found []*message
		if s.best != nil {
			found = append(found, s.best)
		}
		all.answer(w, found, settled)
		return
	}
	f.fetch(s.probe, s.probe == s.expected, func(m *message, err error) {
		all.unreadable = err
		if err != nil {
			all.searches--
			all.fail(w, err)
			return
		}
		own := m != nil && f.sealer.owns(m, f.log) && (m.First < f.oldest || f.has(m.First))
		if own {
			shelf.add(m, f.Thresholds)
		}
		s.take(m, own)
		all.search(w, s, shelf, settled)
	})
}

// answer takes consecutive messages, of which the first is the first to end with the watcher's change or a later one. If there is
// none, the changes up to settled are gone.
func (all *watchers) answer(w *watcher, messages []*message, settled uint64) {
	f := all.feed
	seq, ours := all.wanted(w)
	switch {
	case !ours:
		all.endWithout(w, f.ceiling(seq))
		return
	case len(messages) == 0 || messages[0].Last < seq:
		all.endWithout(w, f.ceiling(settled+1))
		return
	case messages[0].First > seq && w.from != 0:
		all.endWithout(w, messages[0].First)
		return
	}
	// Where the log has gone back, a message may go on with changes that are undone.
	seq = max(seq, messages[0].First)
	end, room := f.runEnd(seq), min(f.Thresholds.Of(messageBytes), f.Port.MaxAnswer()/2)
	b, last := []byte(`{"changes":[`), messages[0]
	for i, m := range messages {
		if room -= len(m.data); room < 0 && i > 0 {
			break
		}
		b, last = appendMatches(b, m, w.needle, Run{seq, end - seq}), m
		all.spent += len(m.data) / scanShare
	}
	b = fmt.Appendf(b, `],"next":"%d","at":"%d"}`, min(last.Last+1, end), last.at)
	all.spent += len(b)
	all.count--
	if len(b) > f.Port.MaxAnswer() {
		all.refuse(w.reply, changes.Unavailable, "the changes are larger than the NATS server's max_payload")
	} else {
		f.Port.AnswerBytes(w.reply, b)
	}
}

// appendMatches adds to an open array those of a message's changes that are in a run, and have a needle.
func appendMatches(b []byte, m *message, needle []byte, run Run) []byte {
	whole := run.Has(m.First) && run.Has(m.Last)
	for line := range linesWith(m.data, needle) {
		if !whole && !run.Has(numberAfter(line, seqField)) {
			continue
		}
		if b[len(b)-1] != '[' {
			b = append(b, separator...)
		}
		b = append(b, line...)
	}
	return b
}
