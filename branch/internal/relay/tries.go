package relay

import (
	"errors"
	"time"

	"github.com/txbus/txbus/internal/node"
)

const (
	firstRetry, lastRetry = 10 * time.Millisecond, 500 * time.Millisecond
	// troubleTime is how long a stream may fail to answer before that is trouble. It is trouble at once if it refuses.
	troubleTime = 2 * time.Second
)

// Tries paces the tries at storing a backlog: one at a time, with exponential backoff after a failure.
type Tries struct {
	branch *Branch
	what   string

	busy    bool // a try is under way
	retryAt time.Duration
	delay   time.Duration // after the next failure

	unfinished   bool          // a try has begun since the last that succeeded
	waitingSince time.Duration // the first of those, or the latest progress
	failure      error         // of the latest try
	refused      bool          // that failure lasts until an operator mends it
	warned       bool          // the process's log has been told of the trouble
}

// Wake returns when the next try may begin.
func (t *Tries) Wake() time.Duration {
	if t.busy {
		return node.Never
	}
	return t.retryAt
}

// Begin notes that a try has begun. It ends with Done or Fail.
func (t *Tries) Begin() {
	t.busy = true
	if !t.unfinished {
		t.unfinished, t.waitingSince = true, t.branch.Now().Mono
	}
}

// Progress notes that the stream has taken something.
func (t *Tries) Progress() {
	if t.warned {
		t.branch.Logger.Warn("the "+t.what+" are being stored again", "branch", t.branch.Name)
	}
	t.waitingSince, t.delay = t.branch.Now().Mono, 0
	t.failure, t.refused, t.warned = nil, false, false
}

// Done ends a try that has succeeded.
func (t *Tries) Done() {
	t.Progress()
	t.busy, t.unfinished = false, false
}

// errOvertaken is the cause of a conflict that comes again and again.
var errOvertaken = errors.New("something else keeps writing to their stream")

// Fail ends a try that has failed. A result without an error stands for a conflict.
func (t *Tries) Fail(r *node.StreamResult) {
	t.busy, t.failure, t.refused = false, r.Err, r.Refused
	if r.Err == nil {
		t.failure = errOvertaken
	}
	t.retryAt = t.branch.Now().Mono + t.delay
	t.delay = min(max(2*t.delay, firstRetry), lastRetry)
	if why := t.trouble(); why != "" && !t.warned {
		t.warned = true
		t.branch.Logger.Error("the "+t.what+" cannot be stored, and are kept in the log", "branch", t.branch.Name, "cause", why)
	}
}

func (t *Tries) trouble() string {
	switch {
	case !t.unfinished || !t.refused && t.branch.Now().Mono-t.waitingSince < troubleTime:
		return ""
	case t.failure != nil:
		return t.failure.Error()
	}
	return "JetStream does not answer"
}
