package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime/metrics"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

const (
	// withLocks is the payload of a request on the Inspect subject that asks for detail, and limitHeader has the asker's
	// max_payload.
	withLocks, limitHeader = "locks", "Txbus-Max-Payload"
	// localTime is longer than the largest transaction keeps a node busy.
	localTime = 2 * time.Second
)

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
	report.Offline = r.Offline()
	report.Effort = r.port.Effort
	return report
}

func localServers(conn *nats.Conn) (found []*Runner) {
	servers.Range(func(key, _ any) bool {
		if r, ok := key.(*Runner); ok && r.conn == conn {
			found = append(found, r)
		}
		return true
	})
	return found
}

// LocalReports returns the reports of this process's nodes on conn. It works while NATS does not, and fails, with those
// that it has, if a node is held up for seconds.
func LocalReports(conn *nats.Conn) (reports []Report, err error) {
	runners := localServers(conn)
	answers, asked := make(chan Report, len(runners)), 0
	for _, r := range runners {
		if r.Post(func(now Now) { answers <- r.report(now, false) }) {
			asked++
		}
	}
	for timeout := time.After(localTime); len(reports) < asked; {
		select {
		case report := <-answers:
			reports = append(reports, report)
		case <-timeout:
			return reports, errors.New("a node of this process does not respond")
		}
	}
	return reports, nil
}

// versioned is a Report as it travels. Its name, role and protocol stay the same in all versions.
type versioned struct {
	Report
	Protocol uint64 `json:"protocol"`
}

// readReport reports false for an answer that is no node's. Anybody may answer, and a stream that covers the subject does.
func readReport(data []byte) (report versioned, ok bool) {
	lasting := struct {
		Name, Role string
		Protocol   uint64
	}{Protocol: 1} // which does not say
	if json.Unmarshal(data, &lasting) != nil || lasting.Name == "" || lasting.Role == "" {
		return report, false
	}
	if lasting.Protocol != bus.Version {
		return versioned{Report{Name: lasting.Name, Role: lasting.Role}, lasting.Protocol}, true
	}
	err := json.Unmarshal(data, &report)
	return report, err == nil
}

func (v *versioned) mismatch() string { return Mismatch("node "+safe.Text(v.Name), v.Protocol) }

// answerInspect leaves out the detail that might not get through to the asker.
func (r *Runner) answerInspect(now Now, msg *nats.Msg) {
	report := r.report(now, string(msg.Data) == withLocks)
	theirs, _ := strconv.Atoi(msg.Header.Get(limitHeader)) // zero is no limit
	for limit := least(r.port.MaxPayload(), theirs); ; {
		text, err := json.Marshal(versioned{report, bus.Version})
		if err != nil {
			return
		}
		if len(text) <= limit || !report.shorten(len(text)) {
			r.port.Answer(msg.Reply, string(text))
			return
		}
	}
}

// shorten halves one of the lists in a report of this size. The contended keys may keep a third of it, so that neither list
// crowds the other out. It reports false if there is no detail left.
func (r *Report) shorten(size int) bool {
	contended, _ := json.Marshal(r.Contended) // it always marshals
	switch {
	case len(r.Locks) > 0 && 3*len(contended) < size:
		r.Locks, r.Truncated = r.Locks[:len(r.Locks)/2], true
	case len(r.Contended) > 0:
		r.Contended, r.MoreContended = r.Contended[:len(r.Contended)/2], true
	case r.ContendedFor != 0:
		r.ContendedFor, r.MoreContended = 0, false
	default:
		return false
	}
	return true
}

// Survey asks every node for its Report. Nobody knows how many there are, so it returns when none has come for as
// long as patience gives for those so far. It fails if any is of another protocol version.
func Survey(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, detail bool, patience func([]Report) time.Duration) ([]Report, error) {
	replies := make(chan *nats.Msg, backlog)
	sub, err := conn.ChanSubscribe(conn.NewInbox(), replies)
	if err != nil {
		return nil, fmt.Errorf("subscribing for reports: %w", err)
	}
	defer func() { _ = sub.Unsubscribe() }()
	request := &nats.Msg{Subject: subjects.Inspect(), Reply: sub.Subject}
	if detail {
		request.Data = []byte(withLocks)
		if limit := conn.MaxPayload(); limit < UsualPayload {
			request.Header = nats.Header{limitHeader: {strconv.FormatInt(limit, 10)}}
		}
	}
	if err := conn.PublishMsg(request); err != nil {
		return nil, fmt.Errorf("asking for reports: %w", err)
	}
	var reports []Report
	for {
		select {
		case msg := <-replies:
			if noResponders(msg) {
				return reports, nil
			}
			switch report, ok := readReport(msg.Data); {
			case !ok:
			case report.Protocol != bus.Version:
				return reports, errors.New(report.mismatch())
			default:
				reports = append(reports, report.Report)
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
