package feed

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
)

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
	needle   []byte // what the changes that it wants contain
	from, at uint64
	until    time.Duration // when it is answered at the latest, unless its search has begun
}

// watchers answers the long polls of those who follow the changes. It keeps nothing of a watcher between two requests. What is stored
// is true whoever reads it, so only an answer about what is not there needs a read barrier. A request that is not served in time is
// told "busy", so that none waits in silence.
type watchers struct {
	branch    *relay.Branch
	backlog   *relay.Backlog
	numbering *numbering
	queue     *queue
	reader    *reader

	count    int        // of the requests that have no answer yet
	polling  []*watcher // those that wait for a change to be stored, in the order that they give up
	polledTo uint64     // the last stored change that those have been checked against
	// Those whose changes are in the tail have a queue of their own, so that they do not wait for those who need the stream.
	current, behind []*watcher

	spent    int // bytes, in this round
	roundEnd time.Duration

	searches   int   // under way
	unreadable error // why the latest read has failed
}

func (all *watchers) onRequest(reply string, text []byte, unfit string) {
	var request changes.Request
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	switch {
	case !safe.Reply(reply):
		all.branch.Port.Malformed++
	case len(text) > maxRequestBytes || decoder.Decode(&request) != nil || decoder.More():
		all.branch.Port.Malformed++
		all.refuse(reply, changes.Invalid, `a request is such as {"from":"17","prefix":"user/"}, with its numbers in quotes`)
	case !all.numbering.on:
		all.refuse(reply, changes.Invalid, noHistory(all.branch.Name).Detail)
	case all.count >= all.branch.Thresholds.Of(maxReaders):
		all.refuse(reply, changes.Busy, fmt.Sprintf("branch %s has %d watchers already", all.branch.Name, all.count))
	case request.From != nil && *request.From <= all.numbering.next:
		all.count++
		all.enqueue(&watcher{
			reply: reply, needle: appendKey([]byte(keyField), all.branch.Name, request.Prefix), from: *request.From, at: request.At,
			until: all.branch.Now().Mono + changes.PollTime,
		})
	case unfit != "":
		all.refuse(reply, changes.Unavailable, unfit)
	case request.From == nil:
		all.tellNext(reply, all.numbering.next)
	default:
		all.tellGone(reply, fmt.Sprintf("branch %s has not come to change %d: its next is %d", all.branch.Name, *request.From, all.numbering.next))
	}
}

// afterReadBarrier answers a watcher once this process is known to be the owner, by when every number so far is in the log.
func (all *watchers) afterReadBarrier(answer func()) {
	all.count++
	all.branch.Sync(func() {
		all.count--
		answer()
	})
}

func (all *watchers) tellNext(reply string, next uint64) {
	all.afterReadBarrier(func() { all.branch.Port.Answer(reply, fmt.Sprintf(`{"changes":[],"next":"%d"}`, next)) })
}

func (all *watchers) tellGone(reply, message string) {
	all.afterReadBarrier(func() { all.refuse(reply, changes.Gone, message) })
}

func (all *watchers) refuse(reply, code, message string) {
	text, _ := json.Marshal(changes.Answer{Changes: []changes.Change{}, Error: &changes.Error{Code: code, Message: message}}) // it has nothing that could fail
	all.branch.Port.Answer(reply, string(text))
}

// wanted returns the number of the change that a watcher is to get first, and false if its position is not of this history.
func (all *watchers) wanted(w *watcher) (seq uint64, ours bool) {
	if w.from == 0 {
		return all.numbering.ceiling(0), true
	}
	seq = all.numbering.bridge(w.from)
	return seq, all.numbering.ceiling(seq) == seq
}

// inTail returns the messages from the one that has a change on, and false if only the stream can tell.
func (all *watchers) inTail(seq uint64) ([]*message, bool) {
	messages := all.reader.tail.from(seq)
	return messages, !all.branch.Durable || len(messages) > 0 && messages[0].First <= seq
}

func (all *watchers) enqueue(w *watcher) {
	seq, ours := all.wanted(w)
	switch _, inMemory := all.inTail(seq); {
	case !ours:
		all.endWithout(w, all.numbering.ceiling(seq))
	case w.from != 0 && seq > all.queue.settled():
		all.polling = append(all.polling, w)
	case inMemory:
		all.current = append(all.current, w)
	default:
		all.behind = append(all.behind, w)
	}
}

// endWithout ends a request whose change the branch does not have. Next is the first after that which it has, or will have.
func (all *watchers) endWithout(w *watcher, next uint64) {
	all.count--
	if w.from == 0 {
		all.tellNext(w.reply, next)
	} else {
		all.tellGone(w.reply, fmt.Sprintf("branch %s does not have change %d, and the next that it has is %d", all.branch.Name, w.from, next))
	}
}

// wake returns when to call flush again.
func (all *watchers) wake() time.Duration {
	wake := node.Never
	if len(all.polling) > 0 {
		wake = all.polling[0].until
	}
	if all.reader.searched != nil {
		wake = min(wake, all.reader.searched.until)
	}
	if len(all.current)+len(all.behind) > 0 {
		wake = min(wake, all.roundEnd)
	}
	return wake
}

// flush serves the two queues alternately, until the round's bytes are spent.
func (all *watchers) flush() {
	now := all.branch.Now().Mono
	all.flushPolling(now)
	if all.reader.searched != nil && now >= all.reader.searched.until {
		all.reader.searched = nil
	}
	if len(all.current)+len(all.behind) == 0 {
		return
	}
	newRound := now >= all.roundEnd
	if newRound {
		all.spent, all.roundEnd = all.branch.Port.Unsent, now+roundTime
	}
	for served := true; served && all.spent < all.branch.Thresholds.Of(roundBytes); {
		served = len(all.current) > 0
		if served {
			all.serve(pop(&all.current))
		}
		if len(all.behind) > 0 && all.searches < all.branch.Thresholds.Of(maxSearches) {
			served = true
			all.serve(pop(&all.behind))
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

// flushPolling queues the requests whose change has been stored, and answers those that have waited for changes.PollTime.
func (all *watchers) flushPolling(now time.Duration) {
	if all.polledTo != all.queue.settled() {
		polling := all.polling
		all.polledTo, all.polling = all.queue.settled(), nil
		for _, w := range polling {
			all.enqueue(w)
		}
	}
	for len(all.polling) > 0 && now >= all.polling[0].until {
		w := pop(&all.polling)
		all.count--
		if why := all.backlog.Trouble(); why != "" && all.backlog.Count > 0 {
			all.refuse(w.reply, changes.Unavailable, "the changes of branch "+all.branch.Name+" cannot be stored: "+why)
		} else {
			all.branch.Port.Answer(w.reply, fmt.Sprintf(`{"changes":[],"next":"%d","at":"%d"}`, w.from, w.at))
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
			all.refuse(w.reply, changes.Busy, "branch "+all.branch.Name+" is answering other watchers")
		}
		return true
	}
	all.current = slices.DeleteFunc(all.current, func(w *watcher) bool { return dismiss(w, nil) })
	all.behind = slices.DeleteFunc(all.behind, func(w *watcher) bool { return dismiss(w, all.unreadable) })
}

func (all *watchers) fail(w *watcher, cause error) {
	all.count--
	all.refuse(w.reply, changes.Unavailable, "the changes of branch "+all.branch.Name+" cannot be read: "+cause.Error())
}

// serve answers a watcher from the tail, or starts its search. The tail may have moved on while it waited.
func (all *watchers) serve(w *watcher) {
	seq, _ := all.wanted(w)
	switch messages, inMemory := all.inTail(seq); {
	case inMemory:
		all.answer(w, messages, all.queue.settled())
	case all.searches >= all.branch.Thresholds.Of(maxSearches):
		all.behind = append(all.behind, w)
	default:
		if all.reader.searched == nil {
			all.reader.searched = &searchCache{until: all.branch.Now().Mono + searchCacheTime}
		}
		all.searches++
		all.search(w, newSearch(seq, 1, all.reader.subject.readTo, w.at+1), all.reader.searched, all.queue.settled())
	}
}

// search reads until it has the watcher's message. The changes up to settled were in the stream when it began.
func (all *watchers) search(w *watcher, s *search, cache *searchCache, settled uint64) {
	if s.expected == 0 {
		cache.narrow(s)
	}
	if m := s.best; s.done() && m != nil && m.data == nil {
		s = newSearch(s.seq, m.at, all.reader.subject.readTo, m.at) // it may have been dropped since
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
	all.reader.fetch(s.probe, s.probe == s.expected, func(m *message, err error) {
		all.unreadable = err
		if err != nil {
			all.searches--
			all.fail(w, err)
			return
		}
		own := m != nil && all.reader.owns(m, all.numbering.log) && (m.First < all.numbering.oldest || all.numbering.has(m.First))
		if own {
			cache.add(m, all.branch.Thresholds)
		}
		s.take(m, own)
		all.search(w, s, cache, settled)
	})
}

// answer takes consecutive messages, of which the first is the first to end with the watcher's change or a later one. If there is
// none, the changes up to settled are gone.
func (all *watchers) answer(w *watcher, messages []*message, settled uint64) {
	seq, ours := all.wanted(w)
	switch {
	case !ours:
		all.endWithout(w, all.numbering.ceiling(seq))
		return
	case len(messages) == 0 || messages[0].Last < seq:
		all.endWithout(w, all.numbering.ceiling(settled+1))
		return
	case messages[0].First > seq && w.from != 0:
		all.endWithout(w, messages[0].First)
		return
	}
	// Where the log has gone back, a message may go on with changes that are undone.
	seq = max(seq, messages[0].First)
	end, room := all.numbering.runEnd(seq), min(all.branch.Thresholds.Of(messageBytes), all.branch.Port.MaxAnswer()/2)
	b, last := []byte(`{"changes":[`), messages[0]
	for i, m := range messages {
		room -= len(m.data)
		if room < 0 && i > 0 {
			break
		}
		b, last = appendMatches(b, m, w.needle, Run{seq, end - seq}), m
		all.spent += len(m.data) / scanShare
	}
	b = fmt.Appendf(b, `],"next":"%d","at":"%d"}`, min(last.Last+1, end), last.at)
	all.spent += len(b)
	all.count--
	if len(b) > all.branch.Port.MaxAnswer() {
		all.refuse(w.reply, changes.Unavailable, "the changes are larger than the NATS server's max_payload")
	} else {
		all.branch.Port.AnswerBytes(w.reply, b)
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
