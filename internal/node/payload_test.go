package node

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
)

// idle is a machine that does nothing.
type idle struct{ Machine }

func (idle) Receive(Now, *Envelope, *bus.Message) {}
func (idle) Flush(Now) State                      { return State{} }

// peer is a Port, and what it has published.
type peer struct {
	*Port
	out []Packet
	now Now
	seq uint64
}

func newPeer(limit int) *peer {
	p := &peer{}
	p.Port = NewPort(limit, func(packet *Packet) {
		p.out = append(p.out, Packet{Subject: packet.Subject, Reply: packet.Reply, Data: bytes.Clone(packet.Data)})
	})
	p.Identify("peer", "_INBOX.peer")
	return p
}

func (p *peer) emit(subject string, m *bus.Message) []Packet {
	p.out = nil
	p.Request(subject, m)
	p.Flush(p.now, idle{})
	return p.out
}

func (p *peer) tell(other *peer, kind bus.Kind) {
	other.Deliver(other.now, idle{}, &p.emit("any", &bus.Message{Kind: kind})[0])
}

func (p *peer) wait(d time.Duration) {
	for end := p.now.Mono + d; p.now.Mono < end; p.now.Mono += Tick {
		p.Flush(p.now, idle{})
	}
}

// piece returns the size of the first piece of a new message of 2 MiB.
func (p *peer) piece(subject string) int {
	p.seq++
	return p.again(subject)
}

func (p *peer) again(subject string) int {
	return len(p.emit(subject, &bus.Message{Kind: bus.KindRequest, Seq: p.seq, Ops: []bus.Op{{Verb: bus.Set, Text: strings.Repeat("v", 2<<20)}}})[0].Data)
}

func near(t *testing.T, what string, got, limit int) {
	t.Helper()
	if got > limit || got < limit*3/4 {
		t.Errorf("%s: pieces of %d bytes, want nearly %d", what, got, limit)
	}
}

func TestAClientsLimitIsItsOwn(t *testing.T) {
	coordinator := newPeer(8 << 20)
	newPeer(4096).tell(coordinator, bus.KindHello)
	near(t, "to the client", coordinator.piece("_INBOX.peer"), 4096)
	near(t, "to others", coordinator.piece("other"), UsualPayload)
	coordinator.wait(3 * advertisedTime)
	near(t, "later", coordinator.piece("_INBOX.peer"), UsualPayload)
	coordinator.wait(2 * advertisedTime)
	if len(coordinator.limits.paths) > 0 {
		t.Error("a path is kept for ever")
	}
}

func TestANodesLimitReachesClientsAndIsForgotten(t *testing.T) {
	coordinator, client, branch := newPeer(UsualPayload), newPeer(UsualPayload), newPeer(UsualPayload)
	newPeer(8192).tell(coordinator, bus.KindStatus)
	coordinator.tell(client, bus.KindView)
	coordinator.tell(branch, bus.KindBeat)
	near(t, "the coordinator", coordinator.piece("a"), 8192)
	near(t, "its client", client.piece("a"), 8192)
	near(t, "another branch", branch.piece("a"), UsualPayload)
	coordinator.wait(3 * advertisedTime)
	near(t, "later", coordinator.piece("a"), UsualPayload)
}

func TestGuessesEnd(t *testing.T) {
	p := newPeer(UsualPayload)
	p.piece("a")
	p.wait(2 * Tick)
	near(t, "a copy", p.again("a"), UsualPayload/4)
	near(t, "the next message", p.piece("a"), UsualPayload/4)
	near(t, "another subject", p.piece("b"), UsualPayload)
	p.wait(guessTime + 2*advertisedTime)
	near(t, "later", p.piece("a"), UsualPayload)
}

// A receiver would mix them, and find the frame malformed.
func TestNoTwoGuessesSplitAFrameDifferentlyIntoAsManyPieces(t *testing.T) {
	m := bus.Message{Kind: bus.KindRequest, Ops: []bus.Op{{Verb: bus.Set, Text: strings.Repeat("v", 5000)}}}
	firsts := map[int]int{} // the size of the first piece, by their count
	for guess := bus.MinPayload; guess < 6000; guess += 37 {
		p := newPeer(UsualPayload)
		p.limits.pathTo("a").guess = guess
		pieces := p.emit("a", &m)
		if size, seen := firsts[len(pieces)]; seen && size != len(pieces[0].Data) {
			t.Fatalf("%d pieces of %d bytes, and of %d", len(pieces), size, len(pieces[0].Data))
		}
		firsts[len(pieces)] = len(pieces[0].Data)
	}
}
