package shared

import (
	"maps"
	"strconv"
	"strings"
	"sync"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nuid"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// atomicServer is the first version that has atomic batches.
var atomicServer = []int{2, 12, 0}

// batchServer is the first version that takes a message with an ID in an atomic batch.
var batchServer = []int{2, 12, 1}

// versionKey, in a stream's metadata, is the version of the server that has answered for it.
const versionKey = "_nats.ver"

// The headers of an atomic batch, besides its ID.
const batchSequence, batchCommit = "Nats-Batch-Sequence", "Nats-Batch-Commit"

// frameBatch makes an atomic batch of several messages.
func frameBatch(messages []node.Publication) {
	if len(messages) == 1 {
		return
	}
	id := []string{nuid.Next()}
	for i, m := range messages {
		m.Header[safe.BatchHeader], m.Header[batchSequence] = id, []string{strconv.Itoa(i + 1)}
	}
	messages[len(messages)-1].Header.Set(batchCommit, "1")
}

// abandonBatch has the server drop what it has of a batch, by sending its first message again, out of sequence. It would keep that
// for 10 s, and the tries of one branch could take all the batches that a stream may have under way.
func abandonBatch(js *jsclient.Client, messages []node.Publication) {
	if len(messages) == 1 {
		return
	}
	first := messages[0]
	header := maps.Clone(first.Header)
	header.Set(batchSequence, strconv.Itoa(len(messages)+1))
	js.Tell(natsreq.Request{Subject: first.Subject, Header: header, Data: first.Data})
}

// hasBatches reports whether a stream's server could take events in batches.
func hasBatches(s *jetstream.StreamInfo) bool {
	version, tells := s.Config.Metadata[versionKey]
	return tells && !jsclient.OlderThan(version, batchServer)
}

// batchLimits is what the server has shown of its limits on atomic batches. No request tells them, so they are learnt from a refusal.
// They hold until the next reconnect, since a server must restart to change them.
type batchLimits struct {
	mu          sync.Mutex
	limit       int    // the most messages in a batch, or zero if no limit is known
	unsupported bool   // the server refuses every batch
	reconnects  uint64 // of the connection, when those were learnt
}

// allowed reports whether a stream takes batches, and of how many messages if that is known.
func (b *batchLimits) allowed(s *jetstream.StreamInfo, reconnects uint64) (atomic bool, limit int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if reconnects != b.reconnects {
		b.limit, b.unsupported, b.reconnects = 0, false, reconnects
	}
	if !s.Config.AllowAtomicPublish || b.unsupported || !hasBatches(s) {
		return false, 0
	}
	return true, b.limit
}

// learn takes the refusal of a batch of so many messages, and reports whether the stream's next description will tell how to avoid it.
func (b *batchLimits) learn(no *jetstream.APIError, count int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch no.ErrorCode {
	case jsapi.BatchesDisabled:
	case jsapi.BatchHeader:
		b.unsupported = true
	case jsapi.BatchTooLarge:
		limit, err := strconv.Atoi(no.Description[strings.LastIndex(no.Description, " ")+1:])
		if err != nil || limit < 1 || limit >= count {
			limit = count / 2
		}
		b.limit, b.unsupported = limit, false
	default:
		return false
	}
	return true
}
