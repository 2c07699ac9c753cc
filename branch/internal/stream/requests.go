package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/node"
)

// readWindow is how many entries are asked for at once.
const readWindow = 64

// do carries out a read or a trim.
func (l *Log) do(ctx context.Context, r node.LogRequest) node.LogResult {
	result := node.LogResult{ID: r.ID}
	err := l.open(ctx)
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, requestTime)
		defer cancel()
		if r.Op == node.LogRead {
			err = l.read(ctx, r, &result)
		} else {
			err = l.stream.Purge(ctx, jetstream.WithPurgeSequence(r.Seq))
		}
	}
	if err != nil {
		result.Err, result.Fatal = explain(err), errors.As(err, &fatalError{})
	}
	return result
}

func (l *Log) read(ctx context.Context, r node.LogRequest, result *node.LogResult) error {
	if r.Seq == 1 && r.Limit > 1 { // a replay begins
		if _, err := l.readRegister(ctx); err != nil {
			return err
		}
	}
	s, err := l.lookUp(ctx, l.name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return l.lost("is missing")
	}
	if err != nil {
		return err
	}
	result.First, result.Last = s.CachedInfo().State.FirstSeq, s.CachedInfo().State.LastSeq
	if result.Last < l.reached {
		return l.lost(fmt.Sprintf("is damaged: it ends at entry %d, but entry %d had been stored", result.Last, l.reached))
	}
	l.lostSince = time.Time{}
	first := max(r.Seq, result.First)
	if first > result.Last {
		return nil
	}
	if r.Limit > 1 {
		// Half of the time is kept for the leader, should the replicas not answer.
		direct, cancel := context.WithTimeout(ctx, requestTime/2)
		defer cancel()
		if result.Entries = l.readDirect(direct, first, min(result.Last, first+uint64(r.Limit)-1)); len(result.Entries) > 0 {
			return nil
		}
	}
	entry, err := l.readFromLeader(ctx, first)
	if entry != nil {
		result.Entries = []node.LogEntry{*entry}
	}
	return err
}

// readDirect returns consecutive entries from first on, as many as it can get. Any replica may answer,
// and may lag; but an entry never changes, so what it does give is right.
func (l *Log) readDirect(ctx context.Context, first, last uint64) []node.LogEntry {
	const maxBytes = 8 << 20
	replies := make(chan *nats.Msg, readWindow)
	sub, err := l.conn.ChanSubscribe(l.conn.NewInbox(), replies)
	if err != nil {
		return nil
	}
	defer func() { _ = sub.Unsubscribe() }()
	var entries []node.LogEntry
	early := map[uint64][]byte{}
	for asked, next, size := first, first, 0; next <= last && size < maxBytes; {
		for ; asked <= last && asked < next+readWindow; asked++ {
			if l.conn.PublishRequest(l.api+"DIRECT.GET."+l.name, sub.Subject, fmt.Appendf(nil, `{"seq":%d}`, asked)) != nil {
				return entries
			}
		}
		select {
		case <-ctx.Done():
			return entries
		case msg := <-replies:
			seq, err := strconv.ParseUint(msg.Header.Get(jetstream.SequenceHeader), 10, 64)
			if err != nil {
				return entries // not found
			}
			early[seq] = msg.Data
		}
		for data, ok := early[next]; ok; data, ok = early[next] {
			delete(early, next)
			entries, size = append(entries, node.LogEntry{Seq: next, Data: data}), size+len(data)
			next++
		}
	}
	return entries
}

// readFromLeader returns one entry, or nil if the stream has none such. The library's GetMsg would ask
// a replica, since the stream allows direct gets.
func (l *Log) readFromLeader(ctx context.Context, seq uint64) (*node.LogEntry, error) {
	reply, err := l.conn.RequestWithContext(ctx, l.api+"STREAM.MSG.GET."+l.name, fmt.Appendf(nil, `{"seq":%d}`, seq))
	if err != nil {
		return nil, err
	}
	var answer struct {
		Error   *jetstream.APIError `json:"error"`
		Message *node.LogEntry      `json:"message"` // its fields match JetStream's "seq" and "data"
	}
	if err := json.Unmarshal(reply.Data, &answer); err != nil {
		return nil, err
	}
	if answer.Error != nil && answer.Error.ErrorCode != jetstream.JSErrCodeMessageNotFound {
		return nil, answer.Error
	}
	return answer.Message, nil
}
