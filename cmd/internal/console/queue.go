package console

import (
	"errors"
	"io"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/textfile"
)

// The queue reads ahead by a little more than the largest transaction, in lines and in the bytes of text values.
const (
	aheadItems = bus.MaxOps + 1024
	aheadBytes = bus.MaxWriteBytes + bus.MaxTextBytes
)

// item is a line that is not blank.
type item struct {
	script.Command
	line int
	err  error  // it does not parse
	word string // if so, its first word in upper case
}

func (it *item) is(action script.Action) bool { return it.err == nil && it.Action == action }

// undecoded reports whether the line is not text.
func (it *item) undecoded() bool {
	_, is := errors.AsType[textfile.EncodingError](it.err)
	return is
}

// qualified reports whether a BEGIN has a key or is read-only.
func (it *item) qualified() bool { return it.Once != "" || it.ReadOnly }

func (it *item) ends() bool { return it.is(script.Commit) || it.is(script.Abort) }

// queue is the lines that have been read and not yet acted on.
type queue struct {
	input Input
	items []item
	bytes int
	eof   bool
	err   error // reading failed, which counts as the end of input too
}

func (q *queue) full() bool { return len(q.items) >= aheadItems || q.bytes >= aheadBytes }

// fill reads all that is waiting, as far as there is room.
func (q *queue) fill() {
	for more := true; more && !q.eof && !q.full(); {
		more = q.poll()
	}
}

func (q *queue) poll() (more bool) {
	lines, more, err := q.input.Poll()
	for _, line := range lines {
		it := item{line: line.Number}
		it.Command, it.err = script.Parse(line.Text)
		comment := line.Text != "" && it.Action == script.Nothing && it.err == nil // which need not be text
		if line.Err != nil && !comment {
			it.err = program.AdviseEncoding(line.Err)
		}
		if it.err != nil {
			it.Command = script.Command{Action: it.Action}
			word, _ := script.Cut(script.Trim(line.Text))
			it.word = strings.ToUpper(word[:min(len(word), 8)])
		}
		// A part of a line would keep all of it in memory, uncounted.
		for _, part := range []*string{&it.Op.Branch, &it.Op.Name, &it.Op.Text, &it.Once, &it.word} {
			*part = strings.Clone(*part)
		}
		if it.Action != script.Nothing || it.err != nil {
			q.items, q.bytes = append(q.items, it), q.bytes+len(it.Op.Text)
		}
	}
	q.eof = err != nil
	if !errors.Is(err, io.EOF) {
		q.err = err
	}
	return more
}

// has reports whether at least n items are waiting, and reads only as much as it takes to know.
func (q *queue) has(n int) bool {
	for more := true; len(q.items) < n && more && !q.eof && !q.full(); {
		more = q.poll()
	}
	return len(q.items) >= n
}

// ready returns a channel that delivers when there may be more to read, or nil if there cannot be.
func (q *queue) ready() <-chan struct{} {
	if q.eof || q.full() {
		return nil
	}
	return q.input.Ready()
}

func (q *queue) pop() item {
	it := q.items[0]
	q.items[0] = item{}
	q.items, q.bytes = q.items[1:], q.bytes-len(it.Op.Text)
	return it
}

// position is how much had been read at some moment.
type position struct {
	items int
	eof   bool
}

func (q *queue) position() position {
	q.fill()
	return position{len(q.items), q.eof}
}

// abortSince reports whether the input since a position asks to abort the current transaction: by an ABORT that does not end a later
// transaction (typed), or by ending with this one open. Own is how many of the queue's items are this transaction's. Ending tells that
// its COMMIT or ABORT has left the queue already.
func (q *queue) abortSince(m position, ending bool) (own int, typed, found bool) {
	inLater := false
	for i := range q.items {
		it := &q.items[i]
		if !ending {
			own = i + 1
		}
		switch {
		case it.is(script.Abort) && i >= m.items && !inLater:
			return own, true, true
		case it.ends():
			ending, inLater = true, false
		case it.is(script.Begin):
			inLater = ending
		}
	}
	return own, false, q.eof && !m.eof && !ending
}
