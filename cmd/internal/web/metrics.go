package web

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/noderunner"
)

func metricsHandler(conn *nats.Conn) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector{conn})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// collector asks the nodes at each scrape, so the machines need know nothing of Prometheus.
type collector struct{ conn *nats.Conn }

// Describe describes nothing, which lets the set of metrics follow the nodes.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	reports, _ := noderunner.LocalReports(c.conn) // the health checks tell of a node that is missing
	for _, r := range reports {
		if r.IsCoordinator() {
			sink{out, nil}.coordinator(&r)
		} else {
			sink{out, prometheus.Labels{"branch": r.Name}}.branch(&r)
		}
	}
}

type sink struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (s sink) coordinator(r *nodereport.Report) {
	s.counter("commits", "Transactions that this coordinator has committed.", r.Commits)
	for cause := bus.NotFound; cause <= bus.SnapshotTooOld; cause++ {
		sink{s.out, prometheus.Labels{"cause": strings.ReplaceAll(cause.String(), " ", "_")}}.
			counter("aborts", "Attempts that have aborted, retried ones included.", r.Aborts[cause.String()])
	}
	s.counter("unknown_outcomes", "Commits whose clients were told that the outcome is unknown.", r.Aborts["unknown"])
	s.counter("slow_transactions", "Transactions that took longer than --slow.", r.Slow)
	s.counter("malformed", "Messages to the coordinator that could not be understood.", r.Malformed)
	s.gauge("open_transactions", "Transactions that have not ended.", r.Open)
	s.gauge("coordinator_result_bytes", "How much of its budget for results in progress is taken.", r.ResultBytes)
	s.gauge("sessions", "Clients' sessions.", r.Sessions)
	s.histogram("commit", "Time from a request that commits to the decision, lock waits and retries included.", &r.Latency)
}

func (s sink) branch(r *nodereport.Report) {
	serving := 0
	if r.IsOwner() && r.Trouble == "" {
		serving = 1
	}
	s.gauge("branch_owner", "1 if this process owns the branch and can serve it.", serving)
	s.standby(cmp.Or(r.Following, &nodereport.Following{}))
	s.gauge("branch_keys", "Accounts, text values and holds.", r.Keys)
	s.gauge("expiring_keys", "Text values and holds that have an expiry.", r.Expiring)
	s.counter("expired_keys", "Text values and holds that have expired.", r.Expired)
	s.gauge("idempotency_keys", "Idempotency keys that are kept.", r.IdempotencyKeys)
	s.gauge("idempotency_key_bytes", "What they count for towards --max-key-memory.", int(r.KeyBytes))
	s.gauge("idempotency_key_limit_bytes", "That limit, while this process owns the branch.", int(r.MaxKeyBytes))
	s.counter("idempotency_keys_refused", "Transactions that were told busy at that limit.", r.KeysRefused)
	s.counter("branch_commits", "Transactions that have committed here.", r.Commits)
	s.counter("branch_malformed", "Messages to the branch that could not be understood.", r.Malformed)
	s.counter("lock_waits", "Operations that had to wait for a lock.", r.LockWaits)
	s.gauge("lock_waiters", "Transactions that wait for a lock now.", r.Waiting)
	s.gauge("in_doubt", "Prepared transactions that wait for another branch to come back.", r.InDoubt)
	s.gauge("branch_result_bytes", "How much of its budget for results in progress is taken.", r.ResultBytes)
	s.gauge("snapshots_open", "Snapshots that are kept for readers. Those that began together count once.", r.Snapshots)
	s.gauge("snapshots_bytes", "About how much memory they keep.", int(r.SnapshotBytes))
	s.counter("log_bytes", "Bytes appended to the log.", r.LogBytes)
	s.counter("log_snapshots", "Checkpoints completed.", r.Checkpoints)
	s.histogram("log_append", "Time that an append to the log takes.", &r.Latency)
	s.backlog("events", r.Events)
	s.backlog("changes", r.Changes)
	if r.Log == nil {
		return
	}
	s.gauge("log_problems", "What txbus status would say is wrong with the log, such as little room or too few replicas.", len(r.Problems))
	s.counter("log_strays", "Messages on the log's subjects that were not txbus's, and have been passed over.", r.Log.Strays)
	s.gauge("log_replicas_current", "Replicas of the log that are up to date.", r.Log.Current)
	s.gauge("log_size_bytes", "Bytes in the log's stream.", int(r.Log.Bytes))
	if r.Log.Room >= 0 {
		s.gauge("log_room_bytes", "Bytes that JetStream would still take for the log.", int(r.Log.Room))
	}
}

func (s sink) standby(f *nodereport.Following) {
	caughtUp := 0
	if f.CaughtUp {
		caughtUp = 1
	}
	s.gauge("standby_caught_up", "1 if this process could take the branch over at once.", caughtUp)
	s.gauge("standby_behind_entries", "Entries of the log that it has yet to read.", int(f.Entries))
	s.out <- prometheus.MustNewConstMetric(s.desc("standby_behind_seconds", "How long ago it last had them all."), prometheus.GaugeValue, f.Behind.Seconds())
}

func (s sink) backlog(of string, b *nodereport.Backlog) {
	b = cmp.Or(b, &nodereport.Backlog{})
	s.labels = prometheus.Labels{"branch": s.labels["branch"], "stream": of}
	stuck := 0
	if b.Trouble != "" {
		stuck = 1
	}
	s.gauge("backlog", "Events or changes that have yet to be stored in their stream.", b.Count)
	s.gauge("backlog_bytes", "What they count for towards --max-backlog.", int(b.Bytes))
	s.gauge("backlog_limit_bytes", "That limit, once the branch has any use for it.", int(b.Limit))
	s.gauge("backlog_age_seconds", "How long the oldest has waited.", int(b.Age.Seconds()))
	s.gauge("backlog_stuck", "1 while they cannot be stored.", stuck)
	s.counter("backlog_refused", "Transactions that were told busy at that limit.", b.Refused)
	s.counter("stream_strays", "Messages in their stream that this owner has found not to be txbus's.", b.Strays)
	s.counter("stored", "Events or changes that this owner has stored.", b.Stored)
}

func (s sink) desc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("txbus_"+name, help, nil, s.labels)
}

func (s sink) counter(name, help string, n uint64) {
	s.out <- prometheus.MustNewConstMetric(s.desc(name+"_total", help), prometheus.CounterValue, float64(n))
}

func (s sink) gauge(name, help string, n int) {
	s.out <- prometheus.MustNewConstMetric(s.desc(name, help), prometheus.GaugeValue, float64(n))
}

func (s sink) histogram(name, help string, h *nodereport.Histogram) {
	var count uint64
	buckets := map[float64]uint64{}
	for i, n := range h.Counts {
		count += n
		if i < len(h.Counts)-1 {
			buckets[nodereport.Bound(i).Seconds()] = count
		}
	}
	s.out <- prometheus.MustNewConstHistogram(s.desc(name+"_seconds", help), count, h.Sum.Seconds(), buckets)
}
