package node

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// refusalSender is the sender's name on the frames that stop a node of version 1. That node prints it as it exits.
var refusalSender = fmt.Sprintf("of-protocol-version-%d-which-refuses-version-1", bus.Version)

// version1 refuses the programs of protocol version 1, which ignore a refusal in text. A client would time out without a cause. A
// node would go on: it would take a share of the requests on coord.any.run, and take a branch's log from an owner that it cannot
// hear. So each is sent a frame of its own version that makes it fail.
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

// stopNode makes the sender exit if it has just started, and later than this node, and reports whether it did. A node of version 1
// exits if its branch has an owner without a log, or if an older node has another deadlock policy. The frames pose as those.
func (v *version1) stopNode(now Now, env *Envelope, frame []byte) (stopped bool) {
	started := v.env.Start.Wall
	for _, m := range v.read(frame) {
		if len(m.Nodes) != 1 || m.Nodes[0].Started <= started || time.Duration(now.Wall-m.Nodes[0].Started) >= StartupPeriod {
			continue
		}
		self := []bus.Node{{FencingToken: bus.FencingToken{Branch: refusalSender}, Role: bus.Owner, Policy: bus.Detect + 1, Started: started}}
		switch m.Kind {
		case bus.KindPresence:
			presence := bus.Message{Kind: bus.KindPresence, Nodes: self}
			presence.SetAddressee(m.Nodes[0].Instance)
			v.send(refusalSender, env.Subject, &presence)
		case bus.KindBeat:
			v.send(refusalSender, v.subjects.CoordControl(env.From), &bus.Message{Kind: bus.KindStatus, Seq: 1, Nodes: self})
		case bus.KindStatus:
			self[0].Role = bus.Coordinator
			v.send(refusalSender, v.subjects.BranchControl(env.From), &bus.Message{Kind: bus.KindBeat, Nodes: self})
		default:
			continue
		}
		stopped = true
	}
	return stopped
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
				Kind: bus.KindOutcome, Ref: m.Ref, Seq: m.Seq, State: bus.Aborted, Failure: &bus.Failure{Cause: bus.Unavailable, Detail: why},
			})
		default:
		}
	}
}
