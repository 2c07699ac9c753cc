package node

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"runtime/metrics"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
)

// withLocks is the payload of a request on the Inspect subject that asks for detail.
const withLocks = "locks"

// servers has every *Runner of a Server in this process.
var servers sync.Map

var process = sync.OnceValue(func() string {
	host, _ := os.Hostname() // the number alone will do
	return host + "/" + strconv.Itoa(os.Getpid())
})

func (r *Runner) report(now Now, detail bool) Report {
	report := r.server.Inspect(now, detail)
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(heap)
	report.Malformed, report.Process, report.HeapBytes = r.port.Malformed, process(), heap[0].Value.Uint64()
	return report
}

// LocalReports returns the reports of this process's nodes on conn. It works while NATS does not.
func LocalReports(conn *nats.Conn) (reports []Report) {
	servers.Range(func(key, _ any) bool {
		answer := make(chan Report, 1)
		if r, ok := key.(*Runner); ok && r.conn == conn && r.Post(func(now Now) { answer <- r.report(now, false) }) {
			reports = append(reports, <-answer)
		}
		return true
	})
	return reports
}

func (r *Runner) answerInspect(now Now, msg *nats.Msg) {
	report := r.report(now, string(msg.Data) == withLocks)
	for {
		text, err := json.Marshal(report)
		if err != nil || r.port.Answer(msg.Reply, string(text)) || len(report.Locks) == 0 {
			return
		}
		report.Locks, report.Truncated = report.Locks[:len(report.Locks)/2], true
	}
}

// Survey asks every node for its Report. Nobody knows how many there are, so it returns when none has come for as
// long as patience gives for those so far.
func Survey(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, detail bool, patience func([]Report) time.Duration) ([]Report, error) {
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
	for {
		select {
		case msg := <-replies:
			var report Report
			if noResponders(msg) {
				return reports, nil
			} else if json.Unmarshal(msg.Data, &report) == nil {
				reports = append(reports, report)
			}
		case <-time.After(patience(reports)):
			return reports, nil
		case <-ctx.Done():
			return reports, context.Cause(ctx)
		}
	}
}
