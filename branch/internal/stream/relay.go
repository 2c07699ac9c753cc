package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// putTimePerMessage is for a server that syncs each message of a batch.
const putTimePerMessage = 5 * time.Millisecond

// relay carries out a request to a shared stream.
func (l *Log) relay(ctx context.Context, r *node.StreamRequest) node.StreamResult {
	result, x := node.StreamResult{ID: r.ID}, &l.shared[r.Stream]
	var err error
	switch r.Op {
	case node.StreamLook:
		err = l.lookAtShared(ctx, r, &result)
	case node.StreamPeek:
		err = l.peekAtShared(ctx, x, &result)
	case node.StreamNext:
		result.Message, err = l.next(ctx, x, r.Seq, r.Quick)
	case node.StreamPut:
		err = l.put(ctx, x, r, &result)
	}
	if err != nil {
		result.Err, result.Refused = jsapi.Explain(err), errors.As(err, &refusedError{}) || errors.Is(err, natsreq.ErrDenied)
	}
	return result
}

// next is node.StreamNext. It returns a stray message like any other, without its headers if those cannot be read.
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
	s, err := l.api.Stream(ctx, x.name, "", l.cfg.Subjects.BranchControl("-"))
	if err == nil && s.State.LastSeq < seq {
		err = fmt.Errorf("stream %s ends before message %d", x.name, seq)
	}
	return nil, err
}

// getDirect returns nil unless a replica of the stream gives that very message. It spares the leader, and base64.
func (l *Log) getDirect(ctx context.Context, x *shared, seq uint64) (m *node.Publication) {
	q := natsreq.Request{Subject: l.api.Subject("DIRECT.GET." + x.name), Data: fmt.Appendf(nil, `{"seq":%d}`, seq)}
	err := l.api.Do(ctx, q, leastPatience, func(msg *nats.Msg) bool {
		stream, subject, at := takeLast(msg.Header, jetstream.StreamHeader), takeLast(msg.Header, jetstream.SubjectHeader), takeLast(msg.Header, jetstream.SequenceHeader)
		if stream == x.name && (subject == x.filter || x.filter == ">") && at == strconv.FormatUint(seq, 10) {
			m = &node.Publication{Seq: seq, Subject: subject, Header: msg.Header, Data: msg.Data}
		}
		return stream != "" || msg.Header.Get("Status") != ""
	})
	if err != nil {
		x.direct.Store(false) // until the next look
		x.indirect.Store(errors.Is(err, natsreq.ErrDenied))
	}
	return m
}

// takeLast removes and returns the value that JetStream has added to a header. A stray message may have had some of its own.
func takeLast(h nats.Header, name string) string {
	values := h[name]
	if len(values) == 0 {
		return ""
	}
	h[name] = values[:len(values)-1]
	if len(values) == 1 {
		h.Del(name) // Get takes every name to have a value
	}
	return values[len(values)-1]
}

// put is node.StreamPut.
func (l *Log) put(ctx context.Context, x *shared, r *node.StreamRequest, result *node.StreamResult) error {
	condition := jetstream.ExpectedLastSeqHeader
	if r.Stream == node.Changes {
		condition = jetstream.ExpectedLastSubjSeqHeader
	}
	r.Messages[0].Header.Set(condition, strconv.FormatUint(r.Seq, 10))
	frameBatch(r.Messages)
	ack, err := x.send(ctx, l, r.Messages)
	if err == nil {
		err = l.judge(ctx, x, r, &ack, result)
	} else {
		abandonBatch(l.api, r.Messages)
	}
	x.troubled.Store(err != nil)
	return err
}

// send returns the stream's answer to a put. Only the last message of a batch asks for one, which says no more than "incomplete" if
// another has been refused or lost. So after a failure each one asks.
func (x *shared) send(ctx context.Context, l *Log, messages []node.Publication) (ack jsapi.Ack, err error) {
	patience, stepwise := appendTime, x.troubled.Load()
	for i, m := range messages {
		patience += putTimePerMessage + time.Duration(len(m.Data))*appendTimePerByte
		q, last := natsreq.Request{Subject: m.Subject, Header: m.Header, Data: m.Data}, i == len(messages)-1
		if !last && !stepwise {
			l.api.Tell(q)
			continue
		}
		err = l.api.Do(ctx, q, patience, func(msg *nats.Msg) (ours bool) {
			ack, ours = jsapi.AckOf(msg.Data, x.name)
			domain := l.domain.Load()
			return !last && len(msg.Data) == 0 || ours && (ack.Error != nil || domain == nil || ack.Domain == *domain)
		})
		if errors.Is(err, natsreq.ErrNobody) || errors.Is(err, natsreq.ErrSilent) {
			err = x.reach.explain(m.Subject, err)
		}
		if err != nil || ack.Stream == x.name {
			break
		}
	}
	return ack, err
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
	case jsapi.BatchDuplicate:
		result.AnyDuplicate = true
		return nil
	case jsapi.TooManyBatches:
		return fmt.Errorf("NATS has too many atomic batches under way for stream %s: raise max_inflight_per_stream or max_inflight_total in jetstream.limits.batch", x.name)
	}
	if x.batches.learn(ack.Error, len(r.Messages)) {
		result.Conflict = true
		return nil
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
			if m != nil && m.Seq == seq {
				result.Message = m
			}
			return nil
		}
	}
	return fmt.Errorf("stream %s takes event %s for a duplicate, and does not have it", x.name, safe.Text(id))
}
