package gateway

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/coord/internal/sessions"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

type session = sessions.Session[txn.Txn]

// Frames is the adapter for clients that have a session. They repeat a request until it is answered, acknowledge outcomes in their
// heartbeats, and are kept up to date with the view of the cluster. Make one with NewFrames.
type Frames struct {
	Config
	Sessions  sessions.Table[txn.Txn]
	published uint64 // the number of the view that all the clients were last sent
}

// NewFrames returns a Frames that has no sessions.
func NewFrames(cfg Config) *Frames {
	return &Frames{Config: cfg, Sessions: sessions.Table[txn.Txn]{Thresholds: cfg.Env.Thresholds}}
}

// Receive takes a message from a client.
func (f *Frames) Receive(env *node.Envelope, msg *bus.Message) {
	if msg.Kind == bus.KindHello {
		f.onHello(env, msg)
		return
	}
	if msg.Kind > bus.KindInquire && msg.Kind != bus.KindProbe {
		f.Env.Port.Reject(env.Reply, "a coordinator takes no "+msg.Kind.String()+" from a client")
		return
	}
	s := f.Sessions.Find(msg.Ref.Session)
	if s == nil {
		if msg.Kind != bus.KindBye && safe.Reply(env.Reply) {
			f.Env.Port.Send(env.Reply, &bus.Message{Kind: bus.KindExpired, Ref: bus.Ref{Session: msg.Ref.Session}})
		}
		return
	}
	s.Hear()
	switch msg.Kind {
	case bus.KindRequest:
		f.onRequest(s, msg)
	case bus.KindProbe:
		if t := s.Txn(msg.Ref.N); t != nil {
			f.Manager.Repeat(t)
		}
	case bus.KindCancel:
		f.onCancel(s, msg.Ref)
	case bus.KindPing:
		f.onProgress(s, msg)
		f.sendView(s, f.Cluster.View())
	case bus.KindBye:
		f.onProgress(s, msg)
		f.expire(s)
	default:
		f.relayInquiry(msg)
	}
}

// onHello opens a session. A coordinator that is stopping does so only for a client that has named it, to tell that to move on.
func (f *Frames) onHello(env *node.Envelope, hello *bus.Message) {
	switch {
	case !safe.Reply(env.Reply):
		f.Env.Port.Malformed++
	case !f.Sessions.Full() && (f.Drain.Stage() == drain.Serving || env.Subject == f.Subjects.Session(f.Name)):
		s := f.Sessions.Open(f.Env.Rand.Uint64()|1, hello.Seq, env.Reply)
		f.sendView(s, f.Cluster.View())
	}
}

func (f *Frames) onRequest(s *session, msg *bus.Message) {
	t := s.Txn(msg.Ref.N)
	if t == nil && msg.Seq == 1 {
		t = f.admit(s, msg.Ref, msg.Ops)
	}
	switch {
	case t == nil:
	case t.State() == txn.Working || t.State() == txn.Ended || msg.Seq != t.Request.Seq+1:
		f.Manager.Repeat(t)
	default:
		f.Manager.Run(t, msg)
	}
}

// onCancel aborts a transaction, if it still can be. A CANCEL that overtakes its request leaves a record, which answers that.
func (f *Frames) onCancel(s *session, ref bus.Ref) {
	t := s.Txn(ref.N)
	if t == nil {
		t = f.admit(s, ref, nil)
	}
	switch {
	case t == nil:
	case t.State() == txn.Ended:
		f.Manager.Repeat(t)
	default:
		f.Manager.Cancel(t, "")
	}
}

// admit opens a transaction that the session has no record of. It returns nil if the client has finished with it, or if there is
// no room.
func (f *Frames) admit(s *session, ref bus.Ref, ops []bus.Op) *txn.Txn {
	switch s.Admit(ref.N, f.Manager.Full(ops)) {
	case sessions.Accept:
		t := f.Manager.Open(txn.Origin{Responder: f, ReplyTo: s.Reply, Ref: ref})
		s.Add(ref.N, t)
		return t
	case sessions.Refuse:
		f.Env.Port.Send(s.Reply, &bus.Message{Kind: bus.KindOutcome, Ref: ref, State: bus.Aborted, Failure: f.Manager.Refuse()})
	case sessions.Ignore:
	}
	return nil
}

// onProgress drops the transactions that the client has finished with, and repeats the outcomes that it seems to have missed.
// Under load it pings far more often than it is worth looking for those.
func (f *Frames) onProgress(s *session, msg *bus.Message) {
	if !s.Acknowledge(msg.Seq, msg.Progress, func(t *txn.Txn) { f.Manager.Detach(t, txn.Acknowledged) }) {
		return
	}
	for _, t := range s.Review(f.Now.Mono, node.Tick/2) {
		if t.State() == txn.Ended && f.Now.Mono-t.ToldAt() > node.Tick/2 {
			f.Manager.Repeat(t)
		}
	}
}

// Tick closes the sessions whose clients have been silent for too long.
func (f *Frames) Tick() {
	for _, s := range f.Sessions.Tick(f.Patience) {
		f.expire(s)
	}
}

func (f *Frames) expire(s *session) {
	for _, t := range f.Sessions.Close(s) {
		f.Manager.Detach(t, txn.Gone)
	}
}

// relayInquiry passes on to the branches a client's question about a transaction of its earlier session. Their verdicts name the
// present session, so nothing need be kept meanwhile.
func (f *Frames) relayInquiry(msg *bus.Message) {
	for i, token := range msg.Tokens {
		if l := f.Cluster.Link(token.Branch); l != nil && i < f.Cluster.Len() {
			f.Env.Port.Request(l.Ops, &bus.Message{
				Kind: bus.KindInquire, Ref: msg.Ref, About: msg.About, Txn: bus.TxnID{Coord: msg.Txn.Coord}, Tokens: msg.Tokens[i : i+1],
			})
		}
	}
}

// RelayVerdict passes a branch's answer to such a question back.
func (f *Frames) RelayVerdict(branch string, msg *bus.Message) {
	if s := f.Sessions.Find(msg.Ref.Session); s != nil {
		msg.Tokens = []bus.FencingToken{{Branch: branch}}
		f.Env.Port.Send(s.Reply, msg)
	}
}

// PublishView sends every client the view, if that has changed.
func (f *Frames) PublishView() {
	if f.published == f.Cluster.ViewNumber() {
		return
	}
	view := f.Cluster.View()
	f.published = view.View
	for _, s := range f.Sessions.All() {
		f.sendView(s, view)
	}
}

func (f *Frames) sendView(s *session, view bus.Message) {
	view.Ref, view.Seq = bus.Ref{Session: s.ID}, s.Hello
	f.Env.Port.Send(s.Reply, &view)
}

// SayGoodbye tells every client that its session has ended, and that it is to use another coordinator.
func (f *Frames) SayGoodbye() {
	for _, s := range f.Sessions.All() {
		f.Env.Port.Send(s.Reply, &bus.Message{Kind: bus.KindExpired, Ref: bus.Ref{Session: s.ID}, Stage: bus.Moving})
	}
}

// Working is part of txn.Responder. It names the lock that the request waits for, if one is known.
func (f *Frames) Working(t *txn.Txn) {
	f.respond(t, &bus.Message{Kind: bus.KindWaiting, Txn: t.Attempt.ID, Failure: t.Attempt.Blocker()})
}

// Answered is part of txn.Responder.
func (f *Frames) Answered(t *txn.Txn) {
	f.respond(t, &bus.Message{Kind: bus.KindReply, Txn: t.Attempt.ID, Done: uint64(t.OwnDone()), Values: t.Answer.Values})
}

// Ended is part of txn.Responder. A client whose view was stale first gets the one to try again with.
func (f *Frames) Ended(t *txn.Txn) {
	o := &t.Outcome
	if o.Failure != nil && o.Failure.Cause == bus.StaleView {
		if s := f.Sessions.Find(t.Ref.Session); s != nil {
			f.sendView(s, f.Cluster.View())
		}
	}
	f.respond(t, &bus.Message{
		Kind: bus.KindOutcome, Txn: o.ID, State: o.State, Failure: o.Failure, Retries: t.Retries,
		Done: uint64(t.OwnDone()), Values: t.Answer.Values,
	})
}

// respond addresses a message and sends it. The answers to the first request give the age, for the client to keep in a retry.
func (f *Frames) respond(t *txn.Txn, msg *bus.Message) {
	msg.Ref, msg.Seq = t.Ref, t.Request.Seq
	if msg.Seq == 1 && msg.State != bus.Committed {
		msg.Age = t.Age
	}
	f.Env.Port.Send(t.ReplyTo, msg)
}
