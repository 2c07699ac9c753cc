package trace

import (
	"encoding/json"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
)

// jsonRequest shows a request to coord.any.run as the coordinator reads it. One that it refuses has the Standing Aborted.
func (t *Tracer) jsonRequest(e Event, p *node.Packet) Event {
	e.Kind, e.Ref = KindJSON, jsontxn.RefOf(p.Reply)
	request, refusal := t.reader.Read(p.Data)
	if refusal != nil {
		e.Standing, e.Content = bus.Aborted, "JSON "+safe.Text(refusal.Error.Message)+": "+Text(p.Data)
		return e
	}
	e.Content = "JSON " + new(request.Message()).Content()
	for i := range request.Ops {
		e.uses(request.Ops[i].Branch, &request.Ops[i])
	}
	return e
}

var standings = map[string]bus.Standing{"committed": bus.Committed, "aborted": bus.Aborted, "unknown": bus.Unknown}

func jsonReply(e Event, p *node.Packet) Event {
	var reply struct {
		Outcome, Txn string
		Repeated     bool
	}
	_ = json.Unmarshal(p.Data, &reply) // anybody may answer, and it is shown as it is
	e.Ref, e.Standing, e.Content = jsontxn.RefOf(p.Subject), standings[reply.Outcome], Text(p.Data)
	if number, coord, _ := strings.Cut(reply.Txn, "@"); safe.Token(number) == nil && safe.Token(coord) == nil && !reply.Repeated {
		e.Txn, e.From = reply.Txn, coord
	}
	return e
}
