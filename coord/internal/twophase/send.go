package twophase

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

// keepOps is the longest list of operations whose memory a sender keeps.
var keepOps = threshold.New("coord.keepOps", 64, 0, 2)

// sender makes an attempt's messages to its branches.
type sender struct {
	port *node.Port

	// The lists of the message that is being made. Each is valid until the next of its kind is made.
	tokens []bus.FencingToken
	ops    []bus.Op // with room for keepOps
}

func newSender(env node.Env) sender {
	return sender{port: env.Port, ops: make([]bus.Op, 0, env.Thresholds.Of(keepOps))}
}

// sendPending sends, or sends again, whatever the attempt awaits an answer to.
func (s *sender) sendPending(a *txn.Attempt) {
	for i := range a.Parts {
		part := &a.Parts[i]
		if !part.Pending() || part.Link.Suspected() {
			continue
		}
		subject, msg := part.Link.Ops, bus.Message{Txn: a.ID, Tokens: s.tokenOf(part)}
		switch a.State() {
		case txn.Forgetting:
			subject, msg.Kind = part.Link.Control, bus.KindForget
		case txn.Committing:
			msg.Kind = bus.KindCommit
		case txn.GivingUp:
			s.port.Request(subject, &bus.Message{Kind: bus.KindAbort, Txn: a.ID, State: bus.Lost, Tokens: msg.Tokens})
			msg.Kind = bus.KindResolve
		case txn.Resolving:
			msg.Kind = bus.KindResolve
		default:
			if part.Received() {
				subject, msg.Kind = part.Link.Control, bus.KindProbe
			} else {
				s.fillExecute(&msg, a, part)
			}
		}
		s.port.Request(subject, &msg)
	}
}

// fillExecute makes msg the EXECUTE of a part. With bus.EndPrepare, that is the PREPARE.
func (s *sender) fillExecute(msg *bus.Message, a *txn.Attempt, part *txn.Part) {
	t := a.Txn
	msg.Kind, msg.Ops, msg.End = bus.KindExecute, s.opsOf(part), part.End
	msg.SetOpCount(part.Count)
	if first := part.Count == uint64(len(part.Ops)); first {
		msg.Age, msg.Retry = t.Age, t.Retry
		msg.SetJSONRequest(t.JSONRequest)
		msg.Whole = a.State() == txn.Gathering || part.End == bus.EndDryRun
	}
	if part.End == bus.EndPrepare || part.End == bus.EndDryRun {
		msg.Ref, msg.Tokens = t.Ref, s.tokensOf(a)
		if part.Token.Branch == t.Key.Branch() {
			msg.Result = t.Request.Result
		}
		if part.Link.History {
			msg.Metadata = t.MetadataFor(part.Token.Branch)
		}
	}
	if a.Reader != nil {
		msg.Snapshot, msg.Votes = a.Reader.Snapshot().N, a.SnapshotAt(part).Exceptions
	}
	if part.KeepsValues {
		msg.SetKeepsValues()
	}
}

// sendOnce sends ABORT, or the COMMIT of a snapshot's reader, to each branch that has had operations. Either only lets a branch
// drop its record, and the heartbeat makes up for its loss.
func (s *sender) sendOnce(a *txn.Attempt, kind bus.Kind, snapshot uint64) {
	for i := range a.Parts {
		if part := &a.Parts[i]; part.Count > 0 {
			s.port.Send(part.Link.Ops, &bus.Message{Kind: kind, Txn: a.ID, Snapshot: snapshot, Tokens: s.tokenOf(part)})
		}
	}
}

// wouldSwamp reports whether a repeat would go to a branch that may still be reading a large request.
func wouldSwamp(a *txn.Attempt) bool {
	for i := range a.Parts {
		if part := &a.Parts[i]; part.Pending() && !part.Received() && a.Resend.Postpones(part.Link.Silent()) {
			return true
		}
	}
	return false
}

func (s *sender) tokenOf(part *txn.Part) []bus.FencingToken {
	s.tokens = append(s.tokens[:0], part.Token)
	return s.tokens
}

func (s *sender) tokensOf(a *txn.Attempt) []bus.FencingToken {
	s.tokens = s.tokens[:0]
	for i := range a.Parts {
		s.tokens = append(s.tokens, a.Parts[i].Token)
	}
	return s.tokens
}

// opsOf returns a part's operations without their branch, which the subject names.
func (s *sender) opsOf(part *txn.Part) []bus.Op {
	ops := s.ops[:0] // a longer list gets memory of its own, which is not kept
	ops = append(ops, part.Ops...)
	for i := range ops {
		ops[i].Branch = ""
	}
	return ops
}
