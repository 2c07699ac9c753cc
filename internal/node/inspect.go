package node

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
)

// withLocks is the payload of a request on the Inspect subject that asks for detail.
const withLocks = "locks"

func (r *Runner) answerInspect(now Now, msg *nats.Msg) {
	server, ok := r.machine.(Server)
	if !ok {
		return
	}
	report := server.Inspect(now, string(msg.Data) == withLocks)
	report.Malformed = r.port.Malformed
	for {
		text, err := json.Marshal(report)
		if err != nil || r.port.Answer(msg.Reply, string(text)) || len(report.Locks) == 0 {
			return
		}
		report.Locks, report.Truncated = report.Locks[:len(report.Locks)/2], true
	}
}

// Survey asks every node for its Report. Nobody knows how many there are, so it returns when enough
// says so, or when none has come for quiet. Enough may be nil.
func Survey(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, detail bool, quiet time.Duration,
	enough func([]Report) bool,
) ([]Report, error) {
	replies := make(chan *nats.Msg, backlog)
	sub, err := conn.ChanSubscribe(conn.NewInbox(), replies)
	if err != nil {
		return nil, fmt.Errorf("subscribing for reports: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }()
	var request []byte
	if detail {
		request = []byte(withLocks)
	}
	if err := conn.PublishRequest(subjects.Inspect(), sub.Subject, request); err != nil {
		return nil, fmt.Errorf("asking for reports: %w", err)
	}
	var reports []Report
	for enough == nil || !enough(reports) {
		select {
		case msg := <-replies:
			var report Report
			if json.Unmarshal(msg.Data, &report) == nil {
				reports = append(reports, report)
			}
		case <-time.After(quiet):
			return reports, nil
		case <-ctx.Done():
			return reports, context.Cause(ctx)
		}
	}
	return reports, nil
}
