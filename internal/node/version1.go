package node

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// refuser is the sender that a node of version 1 names as it ends.
var refuser = fmt.Sprintf("of-protocol-version-%d-which-refuses-version-1", bus.Version)

// version1 refuses the programs of protocol version 1, which take no notice of a refusal in text. A client would time out without a
// cause. A node would go on, share the requests on coord.any.run, and take a branch's log from an owner that it cannot hear.
// So each is sent the frame of its own version that makes it fail.
type version1 struct {
	env      Env
	subjects bus.Subjects
	decoder  bus.Decoder
}

// read returns no messages for a piece of a frame, or for one that is malformed.
func (v *version1) read(frame []byte) []bus.Message {
	if decoded, err := v.decoder.Decode(frame); err == nil {
		return decoded.Messages
	}
	return nil
}

func (v *version1) send(from, subject string, m *bus.Message) {
	port := v.env.Port
	e := bus.NewEncoder(from, port.MaxPayload(), func(lines []string, payload []byte) {
		port.publish(&Packet{Subject: subject, Lines: lines, Data: payload})
	})
	e.Version = 1
	e.Add(m)
	e.Flush()
}

// dismissNode ends the sender if that has just started, and later than this node. It reports whether it has. Such a node ends for an
// owner of its branch that has no log, and for an older node with another deadlock policy.
func (v *version1) dismissNode(now Now, env *Envelope, frame []byte) (dismissed bool) {
	started := v.env.Start.Wall
	for _, m := range v.read(frame) {
		if len(m.Nodes) != 1 || m.Nodes[0].Started <= started || time.Duration(now.Wall-m.Nodes[0].Started) >= Youth {
			continue
		}
		self := []bus.Node{{FencingToken: bus.FencingToken{Branch: refuser}, Role: bus.Owner, Policy: bus.Detect + 1, Started: started}}
		switch m.Kind {
		case bus.KindPresence:
			v.send(refuser, env.Subject, &bus.Message{Kind: bus.KindPresence, Seq: m.Nodes[0].Instance, Nodes: self})
		case bus.KindBeat:
			v.send(refuser, v.subjects.CoordControl(env.From), &bus.Message{Kind: bus.KindStatus, Seq: 1, Nodes: self})
		case bus.KindStatus:
			self[0].Role = bus.Coordinator
			v.send(refuser, v.subjects.BranchControl(env.From), &bus.Message{Kind: bus.KindBeat, Nodes: self})
		default:
			continue
		}
		dismissed = true
	}
	return dismissed
}

// refuseClient lets a client believe that it has a session, and aborts each of its transactions. It answers no inquiry.
func (v *version1) refuseClient(env *Envelope, frame []byte, view bus.Message) {
	if !safe.Reply(env.Reply) {
		return
	}
	name := v.env.Port.name
	for _, m := range v.read(frame) {
		switch m.Kind {
		case bus.KindHello, bus.KindPing:
			view.Ref, view.Seq = bus.Ref{Session: 1}, m.Seq
			v.send(name, env.Reply, &view)
		case bus.KindRequest:
			why := fmt.Sprintf("coordinator %s has protocol version %d, and this program has version 1: all nodes and Go clients must have the same", name, bus.Version)
			v.send(name, env.Reply, &bus.Message{
				Kind: bus.KindOutcome, Ref: m.Ref, Seq: m.Seq, Standing: bus.Aborted, Failure: &bus.Failure{Cause: bus.Unavailable, Detail: why},
			})
		default:
		}
	}
}
