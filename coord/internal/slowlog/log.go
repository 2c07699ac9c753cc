// Package slowlog logs the transactions that take longer than --slow, and says where their time went.
//
// It owns each transaction's Timeline, and the count of the slow ones. It imports bus, threshold and node.
package slowlog

import (
	"context"
	"log/slog"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// slowLines is how many slow transactions are logged in a second. Under overload all are slow, and the log would add to it.
var slowLines = threshold.New("coord.slowLines", 10, 1)

// Log is a coordinator's log of slow transactions. Make one with New.
type Log struct {
	slow       time.Duration
	logger     *slog.Logger
	thresholds threshold.Set

	count    uint64
	second   node.Timer
	lines    int // slow transactions in this second
	unlogged int // those left out since the last line
}

// Entry is how a slow transaction has ended.
type Entry struct {
	Txn     bus.TxnID
	State   bus.TxnState
	Failure *bus.Failure
	Retries uint64
}

// New returns a Log of the transactions that take at least slow. With zero, none is slow.
func New(slow time.Duration, env node.Env) *Log {
	return &Log{slow: slow, logger: env.Logger, thresholds: env.Thresholds}
}

// Count returns how many transactions have been slow, logged or not.
func (l *Log) Count() uint64 { return l.count }

// NoteClient counts a time for which an open transaction has waited for its client. That does not make it slow.
func (l *Log) NoteClient(t *Timeline, waited time.Duration) {
	if l.slow != 0 {
		t.need().client += waited
	}
}

// IsSlow reports whether a transaction that ends now has kept its client waiting for too long.
func (l *Log) IsSlow(now time.Duration, t *Timeline) bool {
	took := now - t.began
	if t.delays != nil {
		took -= t.delays.client
	}
	return l.slow != 0 && took >= l.slow
}

// Add counts a slow transaction, and logs it unless this second has had its lines.
func (l *Log) Add(now node.Now, t *Timeline, e Entry) {
	l.count++
	if l.second.Due(now, time.Second) {
		l.lines = 0
	}
	l.lines++
	if l.lines > l.thresholds.Of(slowLines) {
		l.unlogged++
		return
	}
	outcome := e.State.String()
	if e.Failure != nil {
		outcome += " " + e.Failure.String()
	}
	attrs := []slog.Attr{slog.String("txn", e.Txn.String()), slog.Duration("took", rounded(now.Mono-t.began)), slog.String("outcome", outcome)}
	attrs = append(attrs, t.attrs(now.Mono, e.Retries)...)
	if l.unlogged > 0 {
		attrs = append(attrs, slog.Int("unlogged", l.unlogged))
	}
	l.unlogged = 0
	l.logger.LogAttrs(context.Background(), slog.LevelWarn, "slow transaction", attrs...)
}

// attrs lists the delays that are worth a mention, each followed by its details.
func (t *Timeline) attrs(now time.Duration, retries uint64) (attrs []slog.Attr) {
	d := t.need()
	add := func(name string, spent time.Duration, details ...slog.Attr) {
		if rounded(spent) <= 0 && (name != "retries" || d.retriedFor == nil) {
			return
		}
		attrs = append(attrs, slog.Duration(name, rounded(spent)))
		for _, detail := range details {
			if text := detail.Value.String(); text != "" && text != "0" {
				attrs = append(attrs, detail)
			}
		}
	}
	var key, holder, retriedFor string
	if d.blocker != nil {
		key, holder = d.blocker.Key(), d.blocker.Rival.String()
	}
	if d.retriedFor != nil {
		retriedFor = d.retriedFor.String()
	}
	add("locks", d.locks+time.Duration(d.round.Locks), slog.String("key", key), slog.String("holder", holder))
	add("log", d.log+time.Duration(d.round.Log), slog.String("log_of", d.logBranch))
	add("retries", d.retries, slog.Uint64("retried", retries), slog.String("after", retriedFor))
	add("waiting", d.waiting, slog.String("for", d.waitedFor))
	add("client", d.client)
	add("other", t.unexplained(now))
	return attrs
}

func rounded(d time.Duration) time.Duration { return d.Round(time.Millisecond) }
