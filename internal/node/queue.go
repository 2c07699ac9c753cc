package node

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
)

// NATS gives a member of a queue group its share of the requests for as long as it has its connection, whether or not it runs. So a
// Server in a queue group is also in one on the Inspect subject, where whoever may inspect can try what becomes of requests.

// queueProbe is the payload of such a request, and of its answer.
const queueProbe = "queue"

// Silent is a coordinator that another has stopped hearing from, and that is not known to have ended.
type Silent struct {
	Name    string        `json:"name"`
	Process string        `json:"process"`
	For     time.Duration `json:"silent_ns"`
	// Subscribed tells that NATS is known to have its subscriptions still.
	Subscribed bool `json:"subscribed"`
}

// inspectSubscriptions returns those of a Server that has these others.
func inspectSubscriptions(subject string, others []Subscription) []Subscription {
	subs := []Subscription{{Subject: subject, Lane: Heartbeats}}
	if at := slices.IndexFunc(others, func(s Subscription) bool { return s.Queue != "" }); at >= 0 {
		subs = append(subs, Subscription{Subject: subject, Queue: others[at].Queue, Lane: Heartbeats})
	}
	return subs
}

// onInspect answers a probe if it has come through the queue group, and any other request if it has not.
func (r *Runner) onInspect(now Now, msg *nats.Msg) {
	switch probe, queued := string(msg.Data) == queueProbe, msg.Sub.Queue != ""; {
	case probe && queued:
		r.port.Answer(msg.Reply, queueProbe)
	case !probe && !queued:
		r.answerInspect(now, msg)
	}
}

// ProbeQueue sends n requests to the coordinators' queue group, and returns how many get no answer within PatienceTime.
func ProbeQueue(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, n int) (unanswered int, err error) {
	sub, err := conn.SubscribeSync(conn.NewInbox())
	if err != nil {
		return 0, fmt.Errorf("subscribing for the coordinators' answers: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }()
	for range n {
		if err := conn.PublishRequest(subjects.Inspect(), sub.Subject, []byte(queueProbe)); err != nil {
			return 0, fmt.Errorf("asking the coordinators: %w", err)
		}
	}
	wait, cancel := context.WithTimeout(ctx, PatienceTime)
	defer cancel()
	for n > 0 {
		msg, err := sub.NextMsgWithContext(wait)
		if err != nil {
			break
		}
		if string(msg.Data) == queueProbe { // a stream that covers the subject answers too
			n--
		}
	}
	return n, context.Cause(ctx)
}
