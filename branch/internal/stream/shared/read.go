package shared

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// next returns the first of the branch's messages from a sequence on, or nil. With anyReplica it first tries a direct get of that very
// sequence. It returns a message that txbus has not written like any other, without its headers if those cannot be read.
func (x *stream) next(ctx context.Context, seq uint64, anyReplica bool) (*node.Publication, error) {
	if anyReplica && x.directGets.Load() {
		if m := x.getDirect(ctx, seq); m != nil {
			return m, nil
		}
	}
	m, err := x.js.Next(ctx, x.name, x.filter, seq)
	if err == nil {
		return &node.Publication{Seq: m.Seq, Subject: m.Subject, Header: m.Headers(), Data: m.Data}, nil
	}
	if jsapi.Code(err) != jetstream.JSErrCodeMessageNotFound {
		return nil, err
	}
	// A leader that has been replaced may not have it yet.
	s, err := x.js.Info(ctx, x.name)
	if err == nil && s.State.LastSeq < seq {
		err = fmt.Errorf("stream %s ends before message %d", x.name, seq)
	}
	return nil, err
}

// getDirect returns nil unless a replica of the stream gives that very message. It spares the leader, and base64.
func (x *stream) getDirect(ctx context.Context, seq uint64) (m *node.Publication) {
	q := natsreq.Request{Subject: x.js.Subject("DIRECT.GET." + x.name), Data: fmt.Appendf(nil, `{"seq":%d}`, seq)}
	err := x.js.Do(ctx, q, jsclient.ReadTime, func(msg *nats.Msg) bool {
		stream, subject, at := takeLast(msg.Header, jetstream.StreamHeader), takeLast(msg.Header, jetstream.SubjectHeader), takeLast(msg.Header, jetstream.SequenceHeader)
		if stream == x.name && (subject == x.filter || x.filter == ">") && at == strconv.FormatUint(seq, 10) {
			m = &node.Publication{Seq: seq, Subject: subject, Header: msg.Header, Data: msg.Data}
		}
		return stream != "" || msg.Header.Get("Status") != ""
	})
	if err != nil {
		x.directGets.Store(false) // until the stream is next described
		x.directDenied.Store(errors.Is(err, natsreq.ErrDenied))
	}
	return m
}

// takeLast removes and returns the value that JetStream has added to a header. The message may have had values of its own there.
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
