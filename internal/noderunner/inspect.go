package noderunner

import (
	"errors"
	"os"
	"runtime/metrics"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// localTime is longer than the largest transaction keeps a node busy.
const localTime = 2 * time.Second

// servers is the set of this process's runners whose machines are Servers. Its keys are *Runner.
var servers sync.Map

var process = sync.OnceValue(func() string {
	host, _ := os.Hostname() // the pid alone will do
	return host + "/" + strconv.Itoa(os.Getpid())
})

func (r *Runner) report(now node.Now, detail bool) nodereport.Report {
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

// LocalReports returns the reports of this process's nodes on conn. It works while NATS does not. If a node does not respond for
// seconds it fails, and returns the reports that it has.
func LocalReports(conn *nats.Conn) (reports []nodereport.Report, err error) {
	runners := localServers(conn)
	answers, expected := make(chan nodereport.Report, len(runners)), 0
	for _, r := range runners {
		if r.Post(func(now node.Now) { answers <- r.report(now, false) }) {
			expected++
		}
	}
	for timeout := time.After(localTime); len(reports) < expected; {
		select {
		case report := <-answers:
			reports = append(reports, report)
		case <-timeout:
			return reports, errors.New("a node of this process does not respond")
		}
	}
	return reports, nil
}

// inspectSubscriptions returns a Server's subscriptions to the Inspect subject. If any of its others is in a queue group, it joins
// that group here too, to answer probes.
func inspectSubscriptions(subject string, others []node.Subscription) []node.Subscription {
	subs := []node.Subscription{{Subject: subject, Lane: node.Control}}
	if at := slices.IndexFunc(others, func(s node.Subscription) bool { return s.Queue != "" }); at >= 0 {
		subs = append(subs, node.Subscription{Subject: subject, Queue: others[at].Queue, Lane: node.Control})
	}
	return subs
}

// onInspect answers a probe if it has come through the queue group, and any other request if it has not.
func (r *Runner) onInspect(now node.Now, msg *nats.Msg) {
	switch probe, queued := string(msg.Data) == nodereport.QueueProbe, msg.Sub.Queue != ""; {
	case probe && queued:
		r.port.Answer(msg.Reply, nodereport.QueueProbe)
	case !probe && !queued:
		r.answerInspect(now, msg)
	}
}

// answerInspect sends as much of the report as will get through to whoever asked.
func (r *Runner) answerInspect(now node.Now, msg *nats.Msg) {
	report := r.report(now, string(msg.Data) == nodereport.DetailRequest)
	theirs, _ := strconv.Atoi(msg.Header.Get(nodereport.MaxPayloadHeader)) // zero is no limit
	if text, err := report.Encode(r.port.MaxPayloadFor(theirs)); err == nil {
		r.port.Answer(msg.Reply, string(text))
	}
}
