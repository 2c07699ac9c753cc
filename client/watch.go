package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/session"
)

// Where [Client.Watch] can begin, besides at a change's number.
const (
	FromOldest uint64 = 0              // the oldest change that is kept
	FromNow    uint64 = math.MaxUint64 // the first that is made after the watch has begun
)

const (
	// watchPatience outlasts a takeover, and an election in JetStream.
	watchPatience = 30 * time.Second
	// A watcher pauses before it asks again, and for longer each time that it is told "busy".
	watchPause, longestWatchPause = 100 * time.Millisecond, time.Second
	// answerTime is how long a branch gets for an answer at first, besides changes.PollTime.
	answerTime = time.Second
	// watchReplies is how many replies a request has room for. Streams and others that subscribe to its subject may answer too.
	watchReplies = 16
)

// Watch yields the changes of the keys that start with prefix, such as "A.user/" or "A.", in order and each once, from the number
// from on. To resume, give the last change's Seq plus one. It goes on through restarts and takeovers, and waits while the branch is
// busy with other watchers. From 1 is the branch's first change, whatever its number. A watch ends only with an error:
//
//   - ErrChangesGone if the next change is no longer kept, or from is of another history, as after the branch has gone back to a
//     copy or been made anew. No change is ever left out.
//   - ErrInvalid if the branch keeps no history.
//   - ErrUnavailable if the branch cannot be read for 30 s, or at the start within Config.Patience.
//   - The context's error, or ErrClosed.
//
// It runs no transaction, and needs the permission to publish on txbus.watch.<BRANCH>.
func (c *Client) Watch(ctx context.Context, prefix string, from uint64) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		go func() {
			select {
			case <-c.runner.Done():
				cancel(newError(closed(), nil))
			case <-ctx.Done():
			}
		}()
		if err := c.follow(ctx, prefix, from, func(change Change) bool { return yield(change, nil) }); err != nil {
			yield(Change{}, err)
		}
	}
}

// follow returns nil only when take wants no more.
func (c *Client) follow(ctx context.Context, prefix string, from uint64, take func(Change) bool) error {
	op, err := session.Op(Sum(prefix)).Wire()
	if err == nil {
		err = op.Check()
	}
	if err != nil {
		return newError(&bus.Failure{Cause: bus.Invalid, Detail: err.Error()}, nil)
	}
	requester, err := natsreq.New(c.conn)
	if err != nil {
		return newError(closed(), nil)
	}
	defer requester.Close()
	request := changes.Request{Prefix: op.Name}
	if from != FromNow {
		request.From = &from
	}
	for patience := c.patience; ; patience = max(c.patience, watchPatience) {
		answer, err := c.poll(ctx, requester, op.Branch, &request, patience)
		if err != nil {
			return err
		}
		for _, change := range changesOf(answer.Changes) {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if !take(change) {
				return nil
			}
		}
		request.From, request.At = &answer.Next, answer.At
	}
}

// decoding is a semaphore for decoding large answers. If thousands of watchers decoded at once, the goroutine that reads their
// connection would wait so long for a processor that the branch would seem silent.
var decoding = make(chan struct{}, runtime.GOMAXPROCS(0))

// decodeAnswer reports false for a reply that is not a branch's.
func decodeAnswer(ctx context.Context, data []byte, answer *changes.Answer) bool {
	const large = 4 << 10
	if len(data) >= large {
		select {
		case decoding <- struct{}{}:
			defer func() { <-decoding }()
		case <-ctx.Done():
			return false
		}
	}
	*answer = changes.Answer{}
	return json.Unmarshal(data, answer) == nil && (answer.Next != 0 || answer.Error != nil)
}

// poll asks until it gets changes, or hears that there are none yet. A late answer to an earlier try is as good as any.
func (c *Client) poll(ctx context.Context, requester *natsreq.Requester, branch string, request *changes.Request, patience time.Duration) (*changes.Answer, error) {
	poll := natsreq.Request{Subject: c.subjects.Watch(branch)}
	poll.Data, _ = json.Marshal(request) // it has nothing that could fail
	call, pause := requester.Open(watchReplies), watchPause
	defer call.Close()
	for deadline, wait := time.Now().Add(patience), answerTime; ; wait *= 2 {
		var answer changes.Answer
		sentAt := time.Now()
		call.Send(poll)
		err := call.Await(ctx, changes.PollTime+min(wait, max(time.Until(deadline), answerTime)), func(msg *nats.Msg) bool {
			return decodeAnswer(ctx, msg.Data, &answer)
		})
		if err == nil {
			c.answers.note(branch)
		}
		f := &bus.Failure{Cause: bus.Unavailable, Branch: branch}
		switch refusal := answer.Error; {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case errors.Is(err, natsreq.ErrDenied), errors.Is(err, natsreq.ErrDeaf):
			f.Detail = err.Error()
			return nil, newError(f, nil)
		case errors.Is(err, natsreq.ErrSilent) && c.answers.since(branch, sentAt): // the branch answers other watchers, so this answer may be queued behind theirs
			deadline, wait = time.Now().Add(max(patience, watchPatience)), min(wait, watchPatience)
		case err != nil:
			f.Detail = fmt.Sprintf("branch %s does not answer", branch)
		case refusal == nil:
			return &answer, nil
		case refusal.Code == changes.Gone:
			return nil, &Error{Branch: branch, text: ErrChangesGone.Error() + ": " + safe.Text(refusal.Message), matches: []error{ErrChangesGone}}
		case refusal.Code == changes.Invalid:
			return nil, newError(&bus.Failure{Cause: bus.Invalid, Branch: branch, Detail: refusal.Message}, nil)
		case refusal.Code == changes.Busy:
			deadline, pause = time.Now().Add(max(patience, watchPatience)), min(2*pause, longestWatchPause)
		default:
			f.Detail = refusal.Message
		}
		if time.Now().After(deadline) {
			return nil, newError(f, nil)
		}
		if !errors.Is(err, natsreq.ErrSilent) {
			wait = answerTime / 2
			select {
			case <-ctx.Done():
			case <-time.After(pause/2 + rand.N(pause/2)): // jitter, so that many watchers do not retry together
			}
		}
	}
}
