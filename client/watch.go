package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/ask"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/safe"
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
	watchPause    = 100 * time.Millisecond
	// answerTime is how long a branch gets for an answer at first, besides changes.PollTime.
	answerTime = time.Second
)

// Watch yields the changes of the keys that start with prefix, such as "A.user/" or "A.", in order and each once, from the number
// from on. To resume, give the last change's Seq plus one. It goes on through takeovers, and ends only with an error:
//
//   - ErrChangesGone if the next change is no longer kept, or was never made, as after a restore. No change is ever left out.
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
	asker, err := ask.New(c.conn)
	if err != nil {
		return newError(closed(), nil)
	}
	defer asker.Close()
	request := changes.Request{Prefix: op.Name}
	if from != FromNow {
		request.From = &from
	}
	for patience := c.patience; ; patience = max(c.patience, watchPatience) {
		answer, err := c.poll(ctx, asker, op.Branch, &request, patience)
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

// poll asks until it gets changes, or hears that there are none yet.
func (c *Client) poll(ctx context.Context, asker *ask.Asker, branch string, request *changes.Request, patience time.Duration) (*changes.Answer, error) {
	question := ask.Question{Subject: c.subjects.Watch(branch)}
	question.Data, _ = json.Marshal(request) // it has nothing that could fail
	for deadline, wait := time.Now().Add(patience), answerTime; ; wait *= 2 {
		var answer changes.Answer
		err := asker.Do(ctx, question, changes.PollTime+min(wait, max(time.Until(deadline), answerTime)), func(msg *nats.Msg) bool {
			answer = changes.Answer{}
			return json.Unmarshal(msg.Data, &answer) == nil && (answer.Next != 0 || answer.Error != nil)
		})
		f := &bus.Failure{Cause: bus.Unavailable, Branch: branch}
		switch refusal := answer.Error; {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case errors.Is(err, ask.ErrDenied), errors.Is(err, ask.ErrDeaf):
			f.Detail = err.Error()
			return nil, newError(f, nil)
		case err != nil:
			f.Detail = fmt.Sprintf("branch %s does not answer", branch)
		case refusal == nil:
			return &answer, nil
		case refusal.Code == changes.Gone:
			return nil, &Error{Branch: branch, text: ErrChangesGone.Error() + ": " + safe.Text(refusal.Message), matches: []error{ErrChangesGone}}
		case refusal.Code == changes.Invalid:
			return nil, newError(&bus.Failure{Cause: bus.Invalid, Branch: branch, Detail: refusal.Message}, nil)
		default:
			f.Detail = refusal.Message
		}
		if time.Now().After(deadline) {
			return nil, newError(f, nil)
		}
		if !errors.Is(err, ask.ErrSilent) {
			wait = answerTime / 2
			select {
			case <-ctx.Done():
			case <-time.After(watchPause):
			}
		}
	}
}
