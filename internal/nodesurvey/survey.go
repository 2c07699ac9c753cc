package nodesurvey

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// maxUnread is how many reports may wait to be read.
const maxUnread = 4096

// Reports asks every node for its Report. Nobody knows how many nodes there are, so it returns after a silence, whose length
// patience gives from the reports so far. It fails if any node is of another protocol version.
func Reports(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, detail bool, patience func([]nodereport.Report) time.Duration) ([]nodereport.Report, error) {
	replies := make(chan *nats.Msg, maxUnread)
	sub, err := conn.ChanSubscribe(conn.NewInbox(), replies)
	if err != nil {
		return nil, fmt.Errorf("subscribing for reports: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }()
	request := &nats.Msg{Subject: subjects.Inspect(), Reply: sub.Subject}
	if detail {
		request.Data = []byte(nodereport.DetailRequest)
		if limit := conn.MaxPayload(); limit < node.UsualPayload {
			request.Header = nats.Header{nodereport.MaxPayloadHeader: {strconv.FormatInt(limit, 10)}}
		}
	}
	if err := conn.PublishMsg(request); err != nil {
		return nil, fmt.Errorf("asking for reports: %w", err)
	}
	var reports []nodereport.Report
	for {
		select {
		case msg := <-replies:
			if node.IsNoResponders(msg) {
				return reports, nil
			}
			switch report, version, ok := nodereport.DecodeReport(msg.Data); {
			case !ok:
			case version != bus.Version:
				return reports, versionError(&report, version)
			default:
				reports = append(reports, report)
			}
		case <-time.After(patience(reports)):
			if dropped, _ := sub.Dropped(); dropped > 0 {
				return reports, fmt.Errorf("%d reports came faster than they could be read", dropped)
			}
			return reports, nil
		case <-ctx.Done():
			return reports, context.Cause(ctx)
		}
	}
}

// versionError returns the error for a node of another protocol version.
func versionError(r *nodereport.Report, version uint64) error {
	return errors.New(node.VersionMismatch("node "+safe.Text(r.Name), version))
}

// ProbeQueue sends n requests to the coordinators' queue group, and returns how many get no answer within PatienceTime.
func ProbeQueue(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, n int) (unanswered int, err error) {
	sub, err := conn.SubscribeSync(conn.NewInbox())
	if err != nil {
		return 0, fmt.Errorf("subscribing for the coordinators' answers: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }()
	for range n {
		if err := conn.PublishRequest(subjects.Inspect(), sub.Subject, []byte(nodereport.QueueProbe)); err != nil {
			return 0, fmt.Errorf("asking the coordinators: %w", err)
		}
	}
	wait, cancel := context.WithTimeout(ctx, node.PatienceTime)
	defer cancel()
	for n > 0 {
		msg, err := sub.NextMsgWithContext(wait)
		if err != nil {
			break
		}
		if string(msg.Data) == nodereport.QueueProbe { // a stream that covers the subject answers too
			n--
		}
	}
	return n, context.Cause(ctx)
}
