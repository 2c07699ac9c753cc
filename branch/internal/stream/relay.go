package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/txbus/txbus/internal/ask"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
)

// The headers of an atomic batch.
const batchID, batchSequence, batchCommit = "Nats-Batch-Id", "Nats-Batch-Sequence", "Nats-Batch-Commit"

// putTimePerMessage is for a server that syncs each message of a batch.
const putTimePerMessage = 5 * time.Millisecond

// relay carries out a request to a shared stream.
func (l *Log) relay(ctx context.Context, r *node.StreamRequest) node.StreamResult {
	result, x := node.StreamResult{ID: r.ID}, &l.shared[r.Stream]
	var err error
	switch r.Op {
	case node.StreamLook:
		err = l.lookAtShared(ctx, r, &result)
	case node.StreamNext:
		result.Message, err = l.next(ctx, x, r.Seq, r.Quick)
	case node.StreamPut:
		err = l.put(ctx, x, r, &result)
	}
	if err != nil {
		result.Err, result.Refused = jsapi.Explain(err), errors.As(err, &refusedError{}) || errors.Is(err, ask.ErrDenied)
	}
	return result
}

// next is node.StreamNext.
func (l *Log) next(ctx context.Context, x *shared, seq uint64, quick bool) (*node.Publication, error) {
	if quick && x.direct.Load() {
		if m := l.getDirect(ctx, x, seq); m != nil {
			return m, nil
		}
	}
	m, err := l.api.Next(ctx, x.name, x.filter, seq)
	if err == nil {
		return &node.Publication{Seq: m.Seq, Subject: m.Subject, Header: m.Headers(), Data: m.Data}, nil
	}
	if jsapi.Code(err) != jetstream.JSErrCodeMessageNotFound {
		return nil, err
	}
	// A leader that has been replaced may not have it yet.
	s, err := l.api.Stream(ctx, x.name, "", l.cfg.Subjects.BranchUpkeep("-"))
	if err == nil && s.State.LastSeq < seq {
		err = fmt.Errorf("stream %s ends before message %d", x.name, seq)
	}
	return nil, err
}

// getDirect returns nil unless a replica of the stream gives that very message. It spares the leader, and base64.
func (l *Log) getDirect(ctx context.Context, x *shared, seq uint64) (m *node.Publication) {
	q := ask.Question{Subject: l.api.Subject("DIRECT.GET." + x.name), Data: fmt.Appendf(nil, `{"seq":%d}`, seq)}
	err := l.api.Do(ctx, q, leastPatience, func(msg *nats.Msg) bool {
		h := msg.Header
		if h.Get(jetstream.StreamHeader) == x.name && h.Get(jetstream.SubjectHeader) == x.filter && h.Get(jetstream.SequenceHeader) == strconv.FormatUint(seq, 10) {
			m = &node.Publication{Seq: seq, Subject: x.filter, Header: h, Data: msg.Data}
		}
		return h.Get(jetstream.StreamHeader) != "" || h.Get("Status") != ""
	})
	if err != nil {
		x.direct.Store(false) // until the next look
	}
	return m
}

// put is node.StreamPut. Only the last message asks for an answer.
func (l *Log) put(ctx context.Context, x *shared, r *node.StreamRequest, result *node.StreamResult) error {
	call := l.api.Open(16)
	defer call.Close()
	condition := jetstream.ExpectedLastSeqHeader
	if r.Stream == node.Changes {
		condition = jetstream.ExpectedLastSubjSeqHeader
	}
	r.Messages[0].Header.Set(condition, strconv.FormatUint(r.Seq, 10))
	count, patience, id := len(r.Messages), appendTime, []string{nuid.Next()}
	for i, m := range r.Messages {
		patience += putTimePerMessage + time.Duration(len(m.Data))*appendTimePerByte
		if count > 1 {
			m.Header[batchID], m.Header[batchSequence] = id, []string{strconv.Itoa(i + 1)}
		}
		q := ask.Question{Subject: m.Subject, Header: m.Header, Data: m.Data}
		if i < count-1 {
			l.api.Tell(q)
			continue
		}
		if count > 1 {
			m.Header.Set(batchCommit, "1")
		}
		call.Send(q)
	}
	var ack jsapi.Ack
	if err := call.Await(ctx, patience, func(msg *nats.Msg) (ours bool) {
		ack, ours = jsapi.AckOf(msg.Data, x.name)
		domain := l.domain.Load()
		return ours && (ack.Error != nil || domain == nil || ack.Domain == *domain)
	}); err != nil {
		return err
	}
	return l.judge(ctx, x, r, &ack, result)
}

// judge says what an acknowledgement means.
func (l *Log) judge(ctx context.Context, x *shared, r *node.StreamRequest, ack *jsapi.Ack, result *node.StreamResult) error {
	switch {
	case ack.Error == nil && ack.Duplicate:
		return l.confirmDuplicate(ctx, x, r.Messages[0].Header.Get(safe.IDHeader), ack.Sequence, result)
	case ack.Error == nil:
		result.Last = ack.Sequence
		result.Conflict = ack.Sequence <= r.Seq || r.Stream == node.Events && ack.Sequence != r.Seq+uint64(len(r.Messages))
		return nil
	}
	switch ack.Error.ErrorCode {
	case jsapi.WrongSequence, jsapi.WrongSequenceBusy:
		result.Conflict = true
		return nil
	case jsapi.StoreFailed, jsapi.AccountFull, jsapi.MessageTooLarge:
		return x.refusal(ack.Error, "add to")
	}
	return ack.Error
}

// confirmDuplicate takes nobody's word for it. Some servers remember the ID of a message that they have refused.
func (l *Log) confirmDuplicate(ctx context.Context, x *shared, id string, seq uint64, result *node.StreamResult) error {
	if seq != 0 {
		m, err := l.next(ctx, x, seq, false)
		if err != nil {
			return err
		}
		if m == nil || m.Seq > seq || m.Header.Get(safe.IDHeader) == id {
			result.Duplicate = seq
			return nil
		}
	}
	return fmt.Errorf("stream %s takes event %s for a duplicate, and does not have it", x.name, safe.Text(id))
}
