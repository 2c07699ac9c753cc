package stream

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// appender sends appends and takes their acknowledgements, with no goroutine for each: every commit waits for one.
type appender struct {
	loc       *location
	notes     *noteWriter
	secondLog *secondLogSearch
	reach     *jsclient.Reachability
	deliver   func(node.LogResult)

	inbox    string // each append's reply subject is this and its ID
	conn     *natsconn.Conn
	previous node.LogRequest // the latest append, without its data

	mu      sync.Mutex
	pending map[uint64]*pendingAppend
}

type pendingAppend struct {
	seq, log uint64
	timeout  *time.Timer
}

// start subscribes to the acknowledgements. If it succeeds, stop must follow.
func (a *appender) start() (err error) {
	conn := a.loc.js.Conn()
	a.inbox, a.pending = conn.NewInbox()+".", map[uint64]*pendingAppend{}
	a.conn, err = natsconn.Open(conn, nil, natsconn.Subscription{Subject: a.inbox + "*", Handler: a.onAck})
	return err
}

// send appends an entry, on condition that the stream ends just before it. That condition fences a former owner.
func (a *appender) send(r node.LogRequest) {
	if r.Log == a.previous.Log && r.After == a.previous.Seq {
		// The entry before is stored, even if only reading it back has shown that.
		a.notes.advance(r.Log, r.After)
	}
	a.previous = node.LogRequest{Log: r.Log, Seq: r.Seq}
	id, patience := r.ID, jsclient.AckTime+time.Duration(len(r.Data))*jsclient.AckTimePerByte
	a.mu.Lock()
	a.pending[id] = &pendingAppend{seq: r.Seq, log: r.Log, timeout: time.AfterFunc(patience, func() { a.giveUp(id) })}
	a.mu.Unlock()
	a.conn.Send(&natsconn.Message{
		Subject: a.loc.subject, Reply: a.inbox + strconv.FormatUint(id, 10), Data: r.Data,
		Key: jetstream.ExpectedLastSeqHeader, Values: []string{strconv.FormatUint(r.Seq-1, 10)},
	})
}

func (a *appender) giveUp(id uint64) {
	if a.take(id) == nil {
		return
	}
	a.conn.Check()
	if err := a.conn.State().Err; err != nil {
		a.deliver(node.LogResult{ID: id, Err: err, Fatal: true})
	} else {
		a.deliver(node.LogResult{ID: id, Err: a.reach.Explain(a.loc.subject, natsreq.ErrSilent), Unanswered: true})
	}
}

// take ends the wait for an append. It returns nil if that has ended already.
func (a *appender) take(id uint64) *pendingAppend {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.pending[id]
	delete(a.pending, id)
	if p != nil {
		p.timeout.Stop()
	}
	return p
}

// onAck accepts only an acknowledgement from the log's own stream. Any other that covers the subject answers too.
func (a *appender) onAck(msg *nats.Msg) {
	ack, ours := jsapi.AckOf(msg.Data, a.loc.name)
	domain := a.loc.js.Domain()
	noResponders := node.IsNoResponders(msg)
	if !noResponders && (!ours || ack.Error == nil && domain != nil && ack.Domain != *domain) {
		return
	}
	id, _ := strconv.ParseUint(strings.TrimPrefix(msg.Subject, a.inbox), 10, 64) // zero is no append's
	p := a.take(id)
	if p == nil {
		return
	}
	result := node.LogResult{ID: id}
	switch {
	case noResponders:
		result.Err = a.reach.Explain(a.loc.subject, natsreq.ErrNobody)
	case ack.Error != nil && (ack.Error.ErrorCode == jsapi.WrongSequence || ack.Error.ErrorCode == jsapi.WrongSequenceBusy):
		result.Conflict = true
	case ack.Error != nil:
		result.Err = jsapi.Explain(ack.Error)
	case ack.Sequence != p.seq:
		result.Err = fmt.Errorf("entry %d was stored as %d of stream %s", p.seq, ack.Sequence, ack.Stream)
	case a.secondLog.found.Load() && (domain == nil || *domain == ""):
		result.Conflict = true // nothing tells the two streams apart, so the entry must be read back
	default:
		a.notes.advance(p.log, p.seq)
	}
	a.deliver(result)
}

func (a *appender) stop() {
	a.conn.Close(0)
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, p := range a.pending {
		p.timeout.Stop()
	}
}
