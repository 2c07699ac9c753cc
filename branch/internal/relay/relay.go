// Package relay is what a branch's events and its changes have in common on their way from the log to a stream: what they need
// of the branch's owner, and a backlog that is tried again until it is stored.
//
// It imports bus, node, pack, record and threshold.
package relay

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

const (
	firstRetry, lastRetry = 10 * time.Millisecond, 500 * time.Millisecond
	// stallTime is how long a stream may fail to answer before that is trouble. It is trouble at once if it refuses.
	stallTime = 2 * time.Second
	// slowTime is the age from which a backlog that does shrink draws a warning.
	slowTime = 10 * time.Second
)

// Owner is one tenure of the branch. No function that it is given is called after that has ended.
type Owner interface {
	Now() node.Now
	// Write adds a record to the log, if there is one. Sync and Eventually are the log's.
	Write(*record.Record)
	Sync(done func())
	Eventually(done func())
	// Ask makes a request to a stream.
	Ask(request node.StreamRequest, done func(*node.StreamResult))
	// MessageBytes returns the most that one message of a stream may hold, so that it can be read back too.
	MessageBytes() int
}

// Branch is what is known before a replay.
type Branch struct {
	Owner
	Name       string
	Subjects   bus.Subjects
	Durable    bool
	Port       *node.Port
	Logger     *slog.Logger
	Thresholds threshold.Set
}

// Backlog is the size of what has yet to be stored, and how that is going. One request is under way at a time.
type Backlog struct {
	*Branch
	What string // "events" or "changes"

	Count           int
	Bytes           int64
	Stored, Refused uint64
	// Limits is the latest look at the stream.
	Limits node.StreamResult

	busy    bool
	retryAt time.Duration
	delay   time.Duration
	stalled bool // there has been no progress since began
	began   time.Duration
	failure error
	refused bool
	warned  bool
}

// Wake returns when the next try may begin.
func (b *Backlog) Wake() time.Duration {
	if b.busy {
		return node.Never
	}
	return b.retryAt
}

// Begin notes that a try has begun. It ends with Done or Fail.
func (b *Backlog) Begin() {
	if b.busy = true; !b.stalled {
		b.stalled, b.began = true, b.Now().Mono
	}
}

// Progress notes that the stream has taken something.
func (b *Backlog) Progress() {
	if b.warned {
		b.Logger.Warn("the "+b.What+" are being stored again", "branch", b.Name)
	}
	b.began, b.delay = b.Now().Mono, 0
	b.failure, b.refused, b.warned = nil, false, false
}

// Done ends a try that has succeeded.
func (b *Backlog) Done() {
	b.Progress()
	b.busy, b.stalled = false, false
}

// errOvertaken is the cause of a conflict that comes again and again.
var errOvertaken = errors.New("something else keeps writing to their stream")

// Fail ends a try that has not.
func (b *Backlog) Fail(r *node.StreamResult) {
	b.busy, b.failure, b.refused = false, r.Err, r.Refused
	if r.Err == nil {
		b.failure = errOvertaken
	}
	b.retryAt = b.Now().Mono + b.delay
	b.delay = min(max(2*b.delay, firstRetry), lastRetry)
	if why := b.Trouble(); why != "" && !b.warned {
		b.warned = true
		b.Logger.Error("the "+b.What+" cannot be stored, and are kept in the log", "branch", b.Name, "cause", why)
	}
}

// Trouble says why nothing has been stored for a while, or is empty.
func (b *Backlog) Trouble() string {
	switch {
	case !b.stalled || !b.refused && b.Now().Mono-b.began < stallTime:
		return ""
	case b.failure != nil:
		return b.failure.Error()
	}
	return "JetStream does not answer"
}

// MessageLimit returns the most that one message may hold, as far as that is known.
func (b *Backlog) MessageLimit() int {
	const headers = 512
	if size := b.Limits.MaxBytes; size > 0 {
		return min(b.MessageBytes(), int(size)-min(headers, int(size)/2))
	}
	return b.MessageBytes()
}

// Admit returns why a transaction may not add to the backlog, or nil.
func (b *Backlog) Admit(limit int64) *bus.Failure {
	if b.Bytes < limit {
		return nil
	}
	b.Refused++
	detail := fmt.Sprintf("branch %s has %d %s that are not stored yet, and is at its --max-backlog", b.Name, b.Count, b.What)
	if why := b.Trouble(); why != "" {
		detail += ": " + why
	}
	return &bus.Failure{Cause: bus.Busy, Branch: b.Name, Detail: detail}
}

// Describe returns the backlog's report, and adds what is amiss to the branch's. Oldest is when its first part was added, and
// obstacle any cause of trouble besides the stream.
func (b *Backlog) Describe(r *node.Report, limit int64, oldest time.Duration, obstacle string) *node.Backlog {
	report := &node.Backlog{Count: b.Count, Bytes: b.Bytes, Limit: limit, Refused: b.Refused, Stored: b.Stored, Trouble: cmp.Or(b.Trouble(), obstacle)}
	if b.Count > 0 {
		report.Age = b.Now().Mono - oldest
	}
	switch {
	case report.Trouble != "":
		r.Problems = append(r.Problems, fmt.Sprintf("its %s cannot be stored, and %d wait: %s", b.What, b.Count, report.Trouble))
	case report.Age >= slowTime:
		r.Warnings = append(r.Warnings, fmt.Sprintf("its %s are stored %v late, and %d wait", b.What, report.Age.Round(time.Second), b.Count))
	}
	if b.Bytes >= limit {
		r.Problems = append(r.Problems, fmt.Sprintf("its backlog of %s is at --max-backlog, so transactions that would add to it are told busy", b.What))
	}
	return report
}

// Record returns a record whose Data is an array of a part's number and its fields, which fill writes.
func Record(kind record.Kind, part uint8, fields int, fill func(*pack.Writer)) *record.Record {
	w := pack.NewWriter()
	w.Array(1 + fields)
	w.Byte(part)
	fill(w)
	return &record.Record{Kind: kind, Data: string(w.Data())}
}
