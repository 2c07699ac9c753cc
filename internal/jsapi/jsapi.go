// Package jsapi calls JetStream's API, and takes only JetStream's own answers. The client library takes the first
// reply from anybody, and gives up on a request that an election has swallowed.
//
// It imports natsreq, safe and nats.go, whose types it reads the answers into.
package jsapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/natsreq"
)

// Patience is how long one call waits.
const Patience = 3 * time.Second

// Error codes of JetStream that nats.go has no name for.
const (
	AccountFull       jetstream.ErrorCode = 10002
	NoPeers           jetstream.ErrorCode = 10005
	Unavailable       jetstream.ErrorCode = 10008
	TooManyStreams    jetstream.ErrorCode = 10027
	NoStorage         jetstream.ErrorCode = 10047
	MessageTooLarge   jetstream.ErrorCode = 10054
	SubjectsOverlap   jetstream.ErrorCode = 10065
	WrongSequence     jetstream.ErrorCode = 10071
	NotClustered      jetstream.ErrorCode = 10074
	StoreFailed       jetstream.ErrorCode = 10077
	SizeRequired      jetstream.ErrorCode = 10113
	NoTier            jetstream.ErrorCode = 10120
	SizeTooLarge      jetstream.ErrorCode = 10122
	WrongSequenceBusy jetstream.ErrorCode = 10164
	BatchesDisabled   jetstream.ErrorCode = 10174
	BatchHeader       jetstream.ErrorCode = 10177
	BatchTooLarge     jetstream.ErrorCode = 10199
	BatchDuplicate    jetstream.ErrorCode = 10201
	TooManyBatches    jetstream.ErrorCode = 10210
)

// The definite answers that there is no JetStream to ask.
var (
	ErrAbsent   = errors.New("this NATS has no JetStream: start nats-server with -js, name a hub's with --js-domain, or keep nothing, with --memory")
	ErrDisabled = errors.New("JetStream is not enabled for this NATS account: add `jetstream: enabled` to the account")
)

// Place says which JetStream is meant. The zero value is that of the connected server.
type Place struct{ Domain, APIPrefix string }

// API is one JetStream.
type API struct {
	*natsreq.Requester
	prefix string
}

// New returns the API at a place. It makes no request, and must be closed.
func New(conn *nats.Conn, place Place) (*API, error) {
	a := &API{prefix: jetstream.DefaultAPIPrefix}
	switch {
	case place.Domain != "" && place.APIPrefix != "":
		return nil, errors.New("give a JetStream domain or an API prefix, not both")
	case place.Domain != "":
		if err := safe.Token(place.Domain); err != nil {
			return nil, fmt.Errorf("JetStream domain: %w", err)
		}
		a.prefix = "$JS." + place.Domain + ".API."
	case place.APIPrefix != "":
		a.prefix = strings.TrimSuffix(place.APIPrefix, ".") + "."
		if strings.ContainsAny(a.prefix, "*> ") || strings.Contains("."+a.prefix, "..") || safe.Text(a.prefix) != a.prefix {
			return nil, fmt.Errorf("bad JetStream API prefix %s: it must be a subject without wildcards", safe.Brief(place.APIPrefix))
		}
	}
	var err error
	a.Requester, err = natsreq.New(conn)
	return a, err
}

// Subject returns the subject of an endpoint, such as STREAM.INFO.name.
func (a *API) Subject(endpoint string) string { return a.prefix + endpoint }

// Code returns the code of a refusal by JetStream, or zero for any other error.
func Code(err error) jetstream.ErrorCode {
	if refusal := (*jetstream.APIError)(nil); errors.As(err, &refusal) {
		return refusal.ErrorCode
	}
	return 0
}

// Decode reads a reply into answer, and reports whether it is JetStream's answer of a kind, such as stream_info. The
// error is JetStream's refusal.
func Decode[T any](msg *nats.Msg, kind string, answer *T) (bool, error) {
	var head struct {
		Type  string              `json:"type"`
		Error *jetstream.APIError `json:"error"`
	}
	const family = "io.nats.jetstream.api.v1."
	readable := json.Unmarshal(msg.Data, &head) == nil
	switch {
	case !readable || !strings.HasPrefix(head.Type, family):
		return false, nil
	case head.Error != nil:
		return true, head.Error
	case head.Type != family+kind+"_response":
		return false, nil
	}
	return true, json.Unmarshal(msg.Data, answer)
}

// exchange is one call, and what has come of it.
type exchange[T any] struct {
	kind   string
	answer T
	err    error
}

// accept waits on after "unavailable", which a server says while another may be about to answer.
func (x *exchange[T]) accept(msg *nats.Msg) bool {
	ours, err := Decode(msg, x.kind, &x.answer)
	if ours {
		x.err = err
	}
	return ours && Code(err) != Unavailable
}

func (x *exchange[T]) result(err error) (*T, error) {
	if err == nil || x.err != nil && errors.Is(err, natsreq.ErrSilent) {
		err = x.err
	}
	return &x.answer, err
}

func call[T any](ctx context.Context, a *API, endpoint, kind string, request []byte, repeat bool) (*T, error) {
	x := exchange[T]{kind: kind}
	return x.result(a.Do(ctx, natsreq.Request{Subject: a.Subject(endpoint), Data: request, Repeat: repeat}, Patience, x.accept))
}

// Account returns the account's limits and use.
func (a *API) Account(ctx context.Context) (*jetstream.AccountInfo, error) {
	return call[jetstream.AccountInfo](ctx, a, "INFO", "account_info", nil, true)
}

// Stream returns a stream's state, with the subjects that match filter if there is one. It fails with
// jetstream.ErrStreamNotFound, ErrAbsent or ErrDisabled only on a definite no. Vacant is as for natsreq's Anybody.
func (a *API) Stream(ctx context.Context, name, filter, vacant string) (*jetstream.StreamInfo, error) {
	x := exchange[jetstream.StreamInfo]{kind: "stream_info"}
	q := natsreq.Request{Subject: a.Subject("STREAM.INFO." + name), Repeat: true}
	if filter != "" {
		q.Data = fmt.Appendf(nil, `{"subjects_filter":%q}`, filter)
	}
	expected := a.Expected()
	var err error
	if expected {
		err = a.Do(ctx, q, Patience, x.accept)
	} else {
		err = a.Anybody(ctx, q, vacant, Patience, x.accept)
	}
	info, err := x.result(err)
	if expected && (errors.Is(err, natsreq.ErrNobody) || errors.Is(err, natsreq.ErrSilent)) {
		// An account without JetStream has only this endpoint.
		if _, why := a.Account(ctx); Code(why) == jetstream.JSErrCodeJetStreamNotEnabledForAccount {
			err = why
		}
	}
	switch code := Code(err); {
	case code == jetstream.JSErrCodeJetStreamNotEnabled, !expected && errors.Is(err, natsreq.ErrNobody):
		return nil, ErrAbsent
	case code == jetstream.JSErrCodeJetStreamNotEnabledForAccount:
		return nil, ErrDisabled
	case err == nil && info.Config.Name != name:
		return nil, fmt.Errorf("stream %s has answered for stream %s", safe.Brief(info.Config.Name), name)
	case err == nil && info.Cluster != nil && info.Cluster.Leader == "" && len(info.Cluster.Replicas) > 0:
		return nil, fmt.Errorf("stream %s has no leader: its servers may be down, or without a quorum", name)
	}
	return info, err
}

// Expected reports whether there should be a JetStream, so that finding none means only that it is away. A connection
// that is down says nothing of its server.
func (a *API) Expected() bool {
	conn := a.Conn()
	connected := conn.IsConnected()
	has, _ := conn.ConnectedServerJetStream()
	return a.prefix != jetstream.DefaultAPIPrefix || has || !connected || !conn.IsConnected()
}

// Create makes a stream.
func (a *API) Create(ctx context.Context, cfg *jetstream.StreamConfig) (*jetstream.StreamInfo, error) {
	request, err := json.Marshal(cfg)
	if err != nil {
		return nil, err
	}
	return call[jetstream.StreamInfo](ctx, a, "STREAM.CREATE."+cfg.Name, "stream_create", request, false)
}

// Update changes numeric settings of a stream, by their names in JSON, and entries of its metadata, and turns on those in
// enable. It keeps the others, also those that this program has never heard of.
func (a *API) Update(ctx context.Context, name string, changes map[string]int64, metadata map[string]string, enable ...string) (*jetstream.StreamInfo, error) {
	type settings struct {
		Config map[string]json.RawMessage `json:"config"`
	}
	current, err := call[settings](ctx, a, "STREAM.INFO."+name, "stream_info", nil, true)
	if err != nil {
		return nil, err
	}
	if current.Config == nil {
		return nil, fmt.Errorf("JetStream does not show the settings of stream %s", name)
	}
	for key, value := range changes {
		current.Config[key] = fmt.Append(nil, value)
	}
	for _, key := range enable {
		current.Config[key] = json.RawMessage("true")
	}
	if len(metadata) > 0 {
		var all map[string]string
		_ = json.Unmarshal(current.Config["metadata"], &all) // it may have none
		merged := map[string]string{}
		maps.Copy(merged, all)
		maps.Copy(merged, metadata)
		current.Config["metadata"], err = json.Marshal(merged)
		if err != nil {
			return nil, err
		}
	}
	request, err := json.Marshal(current.Config)
	if err != nil {
		return nil, err
	}
	return call[jetstream.StreamInfo](ctx, a, "STREAM.UPDATE."+name, "stream_update", request, false)
}

// Names returns the streams that have a subject which matches filter.
func (a *API) Names(ctx context.Context, filter string) (names []string, err error) {
	type page struct {
		Total   int      `json:"total"`
		Streams []string `json:"streams"`
	}
	for {
		got, err := call[page](ctx, a, "STREAM.NAMES", "stream_names", fmt.Appendf(nil, `{"subject":%q,"offset":%d}`, filter, len(names)), true)
		names = append(names, got.Streams...)
		if err != nil || len(got.Streams) == 0 || len(names) >= got.Total {
			return names, err
		}
	}
}

// Consumers returns all of a stream's, or fails.
func (a *API) Consumers(ctx context.Context, stream string) (all []*jetstream.ConsumerInfo, err error) {
	type page struct {
		Total     int                       `json:"total"`
		Consumers []*jetstream.ConsumerInfo `json:"consumers"`
		Missing   []string                  `json:"missing"`
	}
	for {
		got, err := call[page](ctx, a, "CONSUMER.LIST."+stream, "consumer_list", fmt.Appendf(nil, `{"offset":%d}`, len(all)), true)
		all = append(all, got.Consumers...)
		switch {
		case err != nil:
			return nil, err
		case len(got.Missing) > 0:
			return nil, fmt.Errorf("consumer %s of stream %s does not answer", safe.Brief(got.Missing[0]), stream)
		case len(all) >= got.Total:
			return all, nil
		case len(got.Consumers) == 0:
			return nil, fmt.Errorf("JetStream lists %d of the %d consumers of stream %s", len(all), got.Total, stream)
		}
	}
}

// Purge removes messages from a stream.
func (a *API) Purge(ctx context.Context, name string, which jetstream.StreamPurgeRequest) error {
	request, err := json.Marshal(which)
	if err == nil {
		_, err = call[struct{}](ctx, a, "STREAM.PURGE."+name, "stream_purge", request, false)
	}
	return err
}

// Message is a stored message, as a stream's leader gives it.
type Message struct {
	Subject string    `json:"subject"`
	Seq     uint64    `json:"seq"`
	Header  []byte    `json:"hdrs"`
	Data    []byte    `json:"data"`
	Time    time.Time `json:"time"`
}

// Headers returns the message's, as far as they can be read.
func (m *Message) Headers() nats.Header {
	header, _ := nats.DecodeHeadersMsg(m.Header)
	return header
}

// MessageAnswer is the answer of the kind stream_msg_get.
type MessageAnswer struct {
	Message Message `json:"message"`
}

// Last returns a stream's last message on a subject, from its leader.
func (a *API) Last(ctx context.Context, name, subject string) (*Message, error) {
	got, err := call[MessageAnswer](ctx, a, "STREAM.MSG.GET."+name, "stream_msg_get", fmt.Appendf(nil, `{"last_by_subj":%q}`, subject), true)
	return &got.Message, err
}

// Next returns a stream's first message from a sequence on whose subject matches filter, from its leader.
func (a *API) Next(ctx context.Context, name, filter string, seq uint64) (*Message, error) {
	got, err := call[MessageAnswer](ctx, a, "STREAM.MSG.GET."+name, "stream_msg_get", fmt.Appendf(nil, `{"seq":%d,"next_by_subj":%q}`, seq, filter), true)
	return &got.Message, err
}

// Ack is a stream's answer to a message on its subjects. Any stream that covers the subject gives one, in any domain.
// A refusal names no domain.
type Ack struct {
	jetstream.PubAck
	Error *jetstream.APIError `json:"error"`
}

// AckOf reads a reply, and reports whether it is from a stream of this name.
func AckOf(reply []byte, stream string) (ack Ack, ok bool) {
	ok = json.Unmarshal(reply, &ack) == nil && ack.Stream == stream
	return ack, ok
}

// Explain turns the ways in which JetStream can fail into a cause that a person can act on.
func Explain(err error) error {
	var refusal *jetstream.APIError
	switch {
	case errors.As(err, &refusal):
		return errors.New("JetStream: " + safe.Text(refusal.Description))
	case errors.Is(err, natsreq.ErrNobody):
		return errors.New("JetStream does not answer, and nothing listens on the subject: it may be down or without a leader, or a leaf link or an account may deny that")
	case errors.Is(err, natsreq.ErrSilent), errors.Is(err, context.DeadlineExceeded):
		return errors.New("JetStream does not answer: it may be down, out of space, or without a quorum")
	}
	return err
}
