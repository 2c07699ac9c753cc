package stream

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// An append gets appendTime for its acknowledgement, and more for its size, in case the link is narrow.
const appendTime, appendTimePerByte = 1500 * time.Millisecond, time.Second / (256 << 10)

// appender sends appends and takes their acknowledgements, with no goroutine for each: every commit waits for one.
type appender struct {
	log      *Log
	deliver  func(node.LogResult)
	inbox    string // each append's reply subject is this and its ID
	line     *natsconn.Conn
	previous node.LogRequest // the latest append, without its data

	mu      sync.Mutex
	pending map[uint64]*pendingAppend
}

type pendingAppend struct {
	seq, log uint64
	timeout  *time.Timer
}

func newAppender(log *Log, deliver func(node.LogResult)) (a *appender, err error) {
	a = &appender{log: log, deliver: deliver, inbox: log.conn.NewInbox() + ".", pending: map[uint64]*pendingAppend{}}
	if a.line, err = natsconn.Open(log.conn, nil, natsconn.Subscription{Subject: a.inbox + "*", Handler: a.onAck}); err != nil {
		return nil, err
	}
	return a, nil
}

func (a *appender) send(r node.LogRequest) {
	if r.Log == a.previous.Log && r.After == a.previous.Seq {
		// The entry before is stored, even if only reading it back has shown that.
		a.log.keeper.grew(r.Log, r.After)
	}
	a.previous = node.LogRequest{Log: r.Log, Seq: r.Seq}
	id, patience := r.ID, appendTime+time.Duration(len(r.Data))*appendTimePerByte
	a.mu.Lock()
	a.pending[id] = &pendingAppend{seq: r.Seq, log: r.Log, timeout: time.AfterFunc(patience, func() { a.giveUp(id) })}
	a.mu.Unlock()
	a.line.Send(&natsconn.Message{
		Subject: a.log.subject, Reply: a.inbox + strconv.FormatUint(id, 10), Data: r.Data,
		Key: jetstream.ExpectedLastSeqHeader, Values: []string{strconv.FormatUint(r.Seq-1, 10)},
	})
}

func (a *appender) giveUp(id uint64) {
	if a.take(id) == nil {
		return
	}
	a.line.Check()
	if err := a.line.State().Err; err != nil {
		a.deliver(node.LogResult{ID: id, Err: err, Fatal: true})
	} else {
		a.deliver(node.LogResult{ID: id, Err: a.log.reach.explain(a.log.subject, natsreq.ErrSilent), Unanswered: true})
	}
}

// take ends the wait for an append. It returns nil if that has ended already.
func (a *appender) take(id uint64) *pendingAppend {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.pending[id]
	if delete(a.pending, id); p != nil {
		p.timeout.Stop()
	}
	return p
}

// onAck takes only the word of the log's own stream. Any other that covers the subject answers too.
func (a *appender) onAck(msg *nats.Msg) {
	l := a.log
	ack, ours := jsapi.AckOf(msg.Data, l.name)
	domain := l.domain.Load()
	nobody := len(msg.Data) == 0 && msg.Header.Get("Status") != ""
	if !nobody && (!ours || ack.Error == nil && domain != nil && ack.Domain != *domain) {
		return
	}
	id, _ := strconv.ParseUint(strings.TrimPrefix(msg.Subject, a.inbox), 10, 64) // zero is no append's
	p := a.take(id)
	if p == nil {
		return
	}
	result := node.LogResult{ID: id}
	switch {
	case nobody:
		result.Err = l.reach.explain(l.subject, natsreq.ErrNobody)
	case ack.Error != nil && (ack.Error.ErrorCode == jsapi.WrongSequence || ack.Error.ErrorCode == jsapi.WrongSequenceBusy):
		result.Conflict = true
	case ack.Error != nil:
		result.Err = jsapi.Explain(ack.Error)
	case ack.Sequence != p.seq:
		result.Err = fmt.Errorf("entry %d was stored as %d of stream %s", p.seq, ack.Sequence, ack.Stream)
	case l.twin.Load() && (domain == nil || *domain == ""):
		result.Conflict = true // nothing tells the two streams apart, so the entry must be read back
	default:
		l.keeper.grew(p.log, p.seq)
	}
	a.deliver(result)
}

func (a *appender) stop() {
	a.line.Close(0)
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, p := range a.pending {
		p.timeout.Stop()
	}
}
