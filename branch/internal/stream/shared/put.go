package shared

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// putTimePerMessage is for a server that syncs each message of a batch.
const putTimePerMessage = 5 * time.Millisecond

// put publishes a request's messages, all or none, on condition that r.Seq is the last message: of the whole stream for events, and of
// the branch's subject for changes.
func (x *stream) put(ctx context.Context, r *node.StreamRequest, result *node.StreamResult) error {
	condition := jetstream.ExpectedLastSeqHeader
	if r.Stream == node.Changes {
		condition = jetstream.ExpectedLastSubjSeqHeader
	}
	r.Messages[0].Header.Set(condition, strconv.FormatUint(r.Seq, 10))
	frameBatch(r.Messages)
	ack, err := x.send(ctx, r.Messages)
	if err == nil {
		err = x.interpretAck(ctx, r, &ack, result)
	} else {
		abandonBatch(x.js, r.Messages)
	}
	x.putFailed.Store(err != nil)
	return err
}

// send returns the stream's answer to a put. Only the last message of a batch asks for one, which says no more than "incomplete" if
// another has been refused or lost. So after a failure each message asks for its own.
func (x *stream) send(ctx context.Context, messages []node.Publication) (ack jsapi.Ack, err error) {
	patience, ackEach := jsclient.AckTime, x.putFailed.Load()
	for i, m := range messages {
		patience += putTimePerMessage + time.Duration(len(m.Data))*jsclient.AckTimePerByte
		q, last := natsreq.Request{Subject: m.Subject, Header: m.Header, Data: m.Data}, i == len(messages)-1
		if !last && !ackEach {
			x.js.Tell(q)
			continue
		}
		err = x.js.Do(ctx, q, patience, func(msg *nats.Msg) (ours bool) {
			ack, ours = jsapi.AckOf(msg.Data, x.name)
			domain := x.js.Domain()
			return !last && len(msg.Data) == 0 || ours && (ack.Error != nil || domain == nil || ack.Domain == *domain)
		})
		if errors.Is(err, natsreq.ErrNobody) || errors.Is(err, natsreq.ErrSilent) {
			err = x.reach.Explain(m.Subject, err)
		}
		if err != nil || ack.Stream == x.name {
			break
		}
	}
	return ack, err
}

// interpretAck fills in the result of a put, or returns why it has failed.
func (x *stream) interpretAck(ctx context.Context, r *node.StreamRequest, ack *jsapi.Ack, result *node.StreamResult) error {
	switch {
	case ack.Error == nil && ack.Duplicate:
		return x.confirmDuplicate(ctx, r.Messages[0].Header.Get(safe.IDHeader), ack.Sequence, result)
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

// confirmDuplicate reads the message that an acknowledgement names as the original. Some servers remember the ID of a message that they
// have refused.
func (x *stream) confirmDuplicate(ctx context.Context, id string, seq uint64, result *node.StreamResult) error {
	if seq != 0 {
		m, err := x.next(ctx, seq, false)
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
