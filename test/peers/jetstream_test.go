package peers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

// ledger is what a NATS user would write today: one stream with a subject for each account, and a transfer as an atomic
// batch of two new balances, each conditional on its subject's last sequence. The workers share what they know of the
// balances, so that a transfer needs no read unless it collides.
type ledger struct {
	conn   *nats.Conn
	stream jetstream.Stream

	mu    sync.Mutex
	known []version
}

type version struct {
	seq     uint64 // zero while the account still has its opening balance
	balance int64
}

func subjectOf(account int) string { return "account." + strconv.Itoa(account) }

func runJetStream(b *testing.B, conn *nats.Conn, replicas int, load bench.Load) *bench.Result {
	ctx := b.Context()
	js, err := jetstream.New(conn)
	check(b, err)
	l := &ledger{conn: conn, known: make([]version, load.Accounts)}
	for i := range l.known {
		l.known[i].balance = bench.Opening
	}
	l.stream, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: "ACCOUNTS", Subjects: []string{"account.*"}, AllowAtomicPublish: true, AllowDirect: replicas == 1, Replicas: replicas})
	check(b, err)
	defer func() { check(b, js.DeleteStream(ctx, "ACCOUNTS")) }()
	result, err := bench.Run(ctx, load, shards, l.transfer, func(bench.Period) {})
	check(b, err)
	for account := range load.Accounts {
		v, err := l.read(ctx, account)
		check(b, errors.Join(err, audit(result, account, v.balance)))
	}
	return result
}

func (l *ledger) read(ctx context.Context, account int) (version, error) {
	msg, err := l.stream.GetLastMsgForSubject(ctx, subjectOf(account))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return version{balance: bench.Opening}, nil
	} else if err != nil {
		return version{}, err
	}
	balance, err := strconv.ParseInt(string(msg.Data), 10, 64)
	return version{msg.Sequence, balance}, err
}

func (l *ledger) learn(account int, v version) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if v.seq > l.known[account].seq {
		l.known[account] = v
	}
}

func (l *ledger) transfer(ctx context.Context, job bench.Job) (bench.Outcome, int, error) {
	for retries := 0; ; retries++ {
		l.mu.Lock()
		from, to := l.known[job.From], l.known[job.To]
		l.mu.Unlock()
		from.balance, to.balance = from.balance-job.Amount, to.balance+job.Amount
		last, err := l.publish(job, from, to)
		if err != nil {
			return bench.Unknown, retries, err
		}
		if last != 0 {
			l.learn(job.From, version{last - 1, from.balance})
			l.learn(job.To, version{last, to.balance})
			return bench.Committed, retries, nil
		}
		for _, account := range []int{job.From, job.To} {
			v, err := l.read(ctx, account)
			if err != nil {
				return bench.Aborted, retries, err
			}
			l.learn(account, v)
		}
	}
}

// publish returns the batch's last sequence, or zero if a condition has failed.
func (l *ledger) publish(job bench.Job, from, to version) (uint64, error) {
	id := nuid.Next()
	message := func(n, account int, v version) *nats.Msg {
		return &nats.Msg{Subject: subjectOf(account), Data: strconv.AppendInt(nil, v.balance, 10), Header: nats.Header{
			"Nats-Batch-Id": {id}, "Nats-Batch-Sequence": {strconv.Itoa(n)},
			jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(v.seq, 10)},
		}}
	}
	if err := l.conn.PublishMsg(message(1, job.From, from)); err != nil {
		return 0, err
	}
	commit := message(2, job.To, to)
	commit.Header.Set("Nats-Batch-Commit", "1")
	reply, err := l.conn.RequestMsg(commit, harness.Patience)
	if err != nil {
		return 0, err
	}
	var ack struct {
		Seq   uint64
		Error *jetstream.APIError
	}
	if err := json.Unmarshal(reply.Data, &ack); err != nil {
		return 0, err
	}
	if ack.Error != nil && ack.Error.ErrorCode != 10071 && ack.Error.ErrorCode != 10164 { // the two wrong sequences
		return 0, fmt.Errorf("the batch failed: %w", ack.Error)
	}
	return ack.Seq, nil
}
