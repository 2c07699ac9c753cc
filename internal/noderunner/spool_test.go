package noderunner

import (
	"slices"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

func TestASpoolIsBoundedInBytesAndInCount(t *testing.T) {
	var s spool
	large, small := &nats.Msg{Data: make([]byte, 1<<20)}, &nats.Msg{Data: make([]byte, smallMessage)}
	for range 2 {
		for _, c := range []struct {
			msg  *nats.Msg
			want int
		}{{large, 64}, {small, backlog}} {
			for range backlog + 1 {
				s.push(c.msg, true)
			}
			if s.len() != c.want {
				t.Errorf("after messages of %d bytes it has %d, and not %d", len(c.msg.Data), s.len(), c.want)
			}
		}
		for s.len() > 0 {
			s.pop()
		}
	}
	if !s.push(&nats.Msg{Data: make([]byte, spoolBytes+1)}, false) {
		t.Error("an empty one refuses a message")
	}
}

func TestSmallMessagesPassOnlyALongQueueThatAllowsIt(t *testing.T) {
	for mayBePassed, want := range map[bool]string{true: "AbdCE", false: "AbCdE"} {
		var s spool
		for i, name := range "AbCdE" {
			s.push(&nats.Msg{Subject: string(name), Data: make([]byte, aheadBytes*(1-i%2))}, mayBePassed)
		}
		got := ""
		for s.len() > 0 {
			got += s.pop().Subject
		}
		if got != want {
			t.Errorf("the order is %s, and not %s", got, want)
		}
	}
}

// shedding is a Server that notes the subjects of what it is told to refuse.
type shedding struct {
	node.Server
	subjects []string
}

func (s *shedding) Shed(env *node.Envelope, _ []byte) { s.subjects = append(s.subjects, env.Subject) }

// A plain-text PREPARE that passed a large operation would vote without it.
func TestOnlyTheIntakeLetsMessagesPass(t *testing.T) {
	for lane, want := range map[node.Lane]string{node.Intake: "AcB", node.Work: "ABc", node.Control: "ABc"} {
		r := &Runner{}
		for i, name := range "ABc" {
			r.spool(lane, &nats.Msg{Subject: string(name), Data: make([]byte, aheadBytes*(1-i/2))})
		}
		got := ""
		for r.spools[lane].len() > 0 {
			got += r.spools[lane].pop().Subject
		}
		if got != want {
			t.Errorf("in lane %d the order is %s, and not %s", lane, got, want)
		}
	}
}

func TestAFullSpoolRefusesTextAndDropsFrames(t *testing.T) {
	server := &shedding{}
	r := &Runner{server: server, serving: true}
	for range backlog {
		r.spool(node.Intake, &nats.Msg{Subject: "queued", Data: []byte("text")})
	}
	e := bus.NewEncoder("client", bus.MinPayload, func(_ []string, frame []byte) { r.spool(node.Intake, &nats.Msg{Subject: "frame", Data: frame}) })
	e.Add(&bus.Message{Kind: bus.KindHello})
	e.Flush()
	r.spool(node.Intake, &nats.Msg{Subject: "text", Data: []byte("text")})
	if !slices.Equal(server.subjects, []string{"text"}) {
		t.Errorf("it refuses %q", server.subjects)
	}
}
