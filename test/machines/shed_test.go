package machines

import (
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
)

func TestARequestWithoutRoomIsAnsweredInItsOwnForm(t *testing.T) {
	var answer string
	env := func() node.Env {
		port := node.NewPort(bus.MinPayload, func(p *node.Packet) { answer = string(p.Data) })
		return node.Env{Port: port, Rand: rand.New(rand.NewPCG(1, 2)), Logger: slog.New(slog.DiscardHandler)}
	}
	a, err := branch.NewMachine(branch.Config{Name: "A", InMemory: true}, env())
	if err != nil {
		t.Fatal(err)
	}
	c, err := coord.NewMachine(coord.Config{}, env())
	if err != nil {
		t.Fatal(err)
	}
	for _, request := range []struct {
		to                  node.Server
		subject, text, want string
	}{
		{a, subjects.Watch("A"), `{"from":"1"}`, `{"changes":[],"error":{"code":"busy",`},
		{a, subjects.Ops("A"), "t1 DEPOSIT x 1", "ERROR busy"},
		{c, subjects.Run(), `{"ops":[]}`, `{"outcome":"aborted","error":{"code":"busy","retryable":true,`},
		{c, subjects.Run(), "BEGIN\nCOMMIT", "ABORTED busy"},
	} {
		answer = ""
		request.to.Shed(&node.Envelope{Subject: request.subject, Reply: "_INBOX.x"}, []byte(request.text))
		if !strings.HasPrefix(answer, request.want) {
			t.Errorf("%q on %s is answered with %q", request.text, request.subject, answer)
		}
	}
}
