package feed

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"iter"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/limits"
)

// A message is a JSON array of changes.Change with one on each line, whose first fields stand in a fixed order:
//
//	[{"seq":"17","key":"A.x","kind":"account","prev":"5",...},
//	{"seq":"18",...}]
//
// A string holds no line break and no bare quote, so readers here find what they want without parsing.
const (
	seqField, keyField, kindField, prevField = `{"seq":"`, `","key":"`, `","kind":"`, `","prev":"`
	followsField                             = `","follows":"`
	separator                                = ",\n"
)

// encoder writes the changes of one commit after another.
type encoder struct {
	branch string
	commit *commit
	// What all the changes of the commit have, encoded. txnFields is the transaction and its time.
	txnFields, memo []byte
	others          []other
	keys            []byte
	time            int64
	timeText        []byte
}

// other is one of a transaction's accounts: its name if it is on this branch, and where encoder.keys has it as a string.
type other struct {
	name     string
	from, to int
}

func (e *encoder) begin(c *commit) {
	if c.time != e.time || e.timeText == nil {
		e.time, e.timeText = c.time, appendTime(e.timeText[:0], time.UnixMicro(c.time))
	}
	e.commit, e.others, e.keys, e.memo = c, e.others[:0], e.keys[:0], e.memo[:0]
	e.txnFields = append(e.txnFields[:0], `","txn":"`...)
	if c.txn.N != 0 {
		e.txnFields = append(strconv.AppendUint(append(e.txnFields, "tx"...), c.txn.N, 10), '@')
	}
	e.txnFields = append(append(appendEscaped(e.txnFields, c.txn.Coord), `","time":`...), e.timeText...)
	if c.isExpiry() {
		return
	}
	if c.metadata.Memo != "" {
		e.memo = appendString(append(e.memo, `,"memo":`...), c.metadata.Memo)
	}
	if c.metadata.Apart {
		return
	}
	for i := 0; i < len(c.changes) && len(e.others) <= limits.MaxCounterparties; i++ {
		if o := &c.changes[i]; o.Kind == bus.Account {
			from := len(e.keys)
			e.keys = append(appendKey(append(e.keys, '"'), e.branch, o.Name), '"')
			e.others = append(e.others, other{o.Name, from, len(e.keys)})
		}
	}
	for _, key := range c.metadata.Others {
		from := len(e.keys)
		e.keys = appendString(e.keys, key)
		e.others = append(e.others, other{"", from, len(e.keys)})
	}
}

var kindNames = [...]string{bus.Account: changes.Account, bus.Text: changes.Text, bus.Held: changes.Hold}

// append appends a change of the commit. Prev is its account's back pointer, and follows the number of the change before, if a gap lies
// between the two. Both may be zero.
func (e *encoder) append(b []byte, o *executor.Outcome, seq, prev, follows uint64) []byte {
	b = append(strconv.AppendUint(append(b, seqField...), seq, 10), keyField...)
	b = append(append(appendKey(b, e.branch, o.Name), kindField...), kindNames[o.Kind]...)
	if prev != 0 {
		b = strconv.AppendUint(append(b, prevField...), prev, 10)
	}
	if follows != 0 {
		b = strconv.AppendUint(append(b, followsField...), follows, 10)
	}
	b = append(b, e.txnFields...)
	if o.Gone {
		b = append(b, `,"deleted":true`...)
	}
	switch {
	case o.Kind == bus.Account:
		b = e.appendAccount(b, o)
	case o.Gone:
	case o.Kind == bus.Held:
		b = append(appendKey(append(appendNumber(b, "held", o.Amount), `,"held_on":"`...), e.branch, o.Text), '"')
	case utf8.ValidString(o.Text):
		b = appendString(append(b, `,"text":`...), o.Text)
	default:
		b = append(base64.StdEncoding.AppendEncode(append(b, `,"base64":"`...), []byte(o.Text)), '"')
	}
	if o.ExpiresIn != 0 {
		b = appendTime(append(b, `,"expires":`...), time.UnixMicro(e.commit.time).Add(time.Duration(o.ExpiresIn)))
	}
	return append(append(b, e.memo...), '}')
}

func (e *encoder) appendAccount(b []byte, o *executor.Outcome) []byte {
	b = appendNumber(appendNumber(b, "delta", o.Delta), "balance", o.Amount)
	if o.Floor != 0 {
		b = appendNumber(b, "floor", o.Floor)
	}
	if o.Held != 0 {
		b = appendNumber(b, "held", o.Held)
	}
	b = append(b, `,"others":[`...)
	named := 0
	for _, other := range e.others {
		if other.name == o.Name || named == limits.MaxCounterparties {
			continue
		}
		named++
		if named > 1 {
			b = append(b, ',')
		}
		b = append(b, e.keys[other.from:other.to]...)
	}
	return append(b, ']')
}

func appendNumber(b []byte, field string, n int64) []byte {
	return append(strconv.AppendInt(append(append(append(b, `,"`...), field...), `":"`...), n, 10), '"')
}

func appendTime(b []byte, t time.Time) []byte {
	return append(t.UTC().AppendFormat(append(b, '"'), time.RFC3339Nano), '"')
}

func appendKey(b []byte, branch, name string) []byte {
	return appendEscaped(append(append(b, branch...), '.'), name)
}

func appendString(b []byte, s string) []byte { return append(appendEscaped(append(b, '"'), s), '"') }

// appendEscaped escapes no more than JSON demands, byte by byte, so that what starts a text starts its spelling too.
func appendEscaped(b []byte, s string) []byte {
	done := 0
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			b, done = append(append(b, s[done:i]...), '\\', c), i+1
		case c < ' ':
			b, done = fmt.Appendf(append(b, s[done:i]...), `\u%04x`, c), i+1
		}
	}
	return append(b, s[done:]...)
}

// linesWith yields the changes of a message that contain needle.
func linesWith(data, needle []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for from := 0; ; {
			at := bytes.Index(data[from:], needle)
			if at < 0 {
				return
			}
			at += from
			start := bytes.LastIndexByte(data[:at], '\n') + 1
			from = len(data)
			if end := bytes.IndexByte(data[at:], '\n'); end >= 0 {
				from = at + end
			}
			if !yield(data[max(start, 1) : from-1]) { // without the brackets and the comma
				return
			}
		}
	}
}

// appendForStatement appends a change without prev and follows, which are of no use to the reader of a statement.
func appendForStatement(b, line []byte) []byte {
	for _, field := range [...]string{prevField, followsField} {
		if before, rest, found := bytes.Cut(line, []byte(field)); found {
			b, line = append(b, before...), bytes.TrimLeft(rest, "0123456789")
		}
	}
	return append(b, line...)
}

// numberAfter returns the number that follows a field's name in a change, or zero.
func numberAfter(line []byte, field string) (n uint64) {
	_, rest, _ := bytes.Cut(line, []byte(field))
	digits, _, _ := bytes.Cut(rest, []byte(`"`))
	n, _ = strconv.ParseUint(string(digits), 10, 64)
	return n
}
