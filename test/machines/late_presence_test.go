package machines

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

// A heartbeat that a process sent as a standby may arrive after those that it has sent as the owner. That must not pass for its
// stepping down.
func TestALateHeartbeatOfAStandbyDeposesNoOwner(t *testing.T) {
	s := newPlayer(t)
	s.play("cluster A durable standby third", "config A3 rank=1", "crash A3", "start A3", "wait 2s")
	var late func()
	s.Net.InterceptHousekeeping = func(from, to *sim.Process, p *node.Packet, deliver func()) bool {
		for _, m := range messagesOf(p) {
			if late == nil && from.Name == "A2" && to.Name == "A3" && strings.Contains(m.Content(), "PRESENCE standby") {
				late = deliver
				return true
			}
		}
		return false
	}
	if got := s.play("wait 500ms", "stop A", "status A2"); got != "A2: owner" || late == nil {
		t.Fatal(got)
	}
	late()
	if got := s.play("log on", "wait 10s"); got != "" {
		t.Errorf("nothing has failed, and yet:\n%s", got)
	}
}
