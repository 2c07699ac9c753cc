package coord

import (
	"context"
	"errors"
	"time"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/noderunner"
	"github.com/txbus/txbus/internal/register"
)

// How often the register is read: after a failure, while there is one, and while there is none. A durable branch that
// is alive passes on its own reading, so this matters only for those that are not.
const retryRead, usualRead, idleRead = 250 * time.Millisecond, 5 * time.Second, time.Minute

// followRegister keeps the coordinator's roster up to date, until ctx ends.
func followRegister(ctx context.Context, r *register.Register, runner *noderunner.Runner, m node.Coordinator, now <-chan struct{}) {
	for {
		roster, stream, err := r.Roster(ctx)
		result := node.RegisterResult{Roster: roster, Err: err, Denied: errors.Is(err, natsreq.ErrDenied)}
		if err != nil && !result.Denied {
			result.Err = jsapi.Explain(err)
		}
		runner.Post(func(node.Now) { m.RegisterDone(result) })
		pause := usualRead
		switch {
		case result.Denied, err == nil && stream == nil:
			pause = idleRead
		case err != nil:
			pause = retryRead
		}
		select {
		case <-ctx.Done():
			return
		case <-now:
		case <-time.After(pause):
		}
	}
}
