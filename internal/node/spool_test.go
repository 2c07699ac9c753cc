package node

import (
	"testing"

	"github.com/nats-io/nats.go"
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
