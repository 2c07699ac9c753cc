package trace

import (
	"encoding/json"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
)

// jsonRequest shows a request to coord.any.run as the coordinator reads it, with an event for each transaction. One that it refuses
// has a single event, with the State Aborted.
func (t *Tracer) jsonRequest(e Event, p *node.Packet) []Event {
	e.Kind, e.Ref, e.Content = KindJSON, jsontxn.RefOf(p.Reply, 0), "JSON "
	requests, batch, refusal := t.reader.Read(p.Data)
	switch {
	case refusal != nil:
		if at := refusal.Error.Transaction; at != nil {
			e.Content += placeLabel(*at)
		}
		e.State = bus.Aborted
		e.Content += safe.Text(refusal.Error.Message) + ": " + Text(p.Data)
		return []Event{e}
	case len(requests) == 0:
		e.Content += Text(p.Data)
		return []Event{e}
	}
	events := make([]Event, len(requests))
	for i := range requests {
		one, request := e, &requests[i]
		if batch {
			one.Content += placeLabel(i)
		}
		one.Ref = jsontxn.RefOf(p.Reply, i)
		one.Content += request.Snapshot.String() + new(request.Message()).Content()
		for j := range request.Ops {
			one.uses(request.Ops[j].Branch, &request.Ops[j])
		}
		events[i] = one
	}
	return events
}

// placeLabel goes before a transaction of a batch, and before its reply.
func placeLabel(place int) string { return "each[" + strconv.Itoa(place) + "] " }

// jsonReply returns an event for each transaction that a reply tells of.
func jsonReply(e Event, p *node.Packet) []Event {
	var batch struct {
		Outcome string
		Replies []json.RawMessage
	}
	if json.Unmarshal(p.Data, &batch) != nil || batch.Outcome != "each" || len(batch.Replies) == 0 || len(batch.Replies) > jsontxn.MaxBatch {
		return []Event{jsonOutcome(e, jsontxn.RefOf(p.Subject, 0), p.Data)}
	}
	events := make([]Event, len(batch.Replies))
	for i, reply := range batch.Replies {
		events[i] = jsonOutcome(e, jsontxn.RefOf(p.Subject, i), reply)
		events[i].Content = placeLabel(i) + events[i].Content
	}
	return events
}

var states = map[string]bus.TxnState{"committed": bus.Committed, "aborted": bus.Aborted, "unknown": bus.Unknown}

func jsonOutcome(e Event, ref bus.Ref, text []byte) Event {
	var reply struct {
		Outcome, Txn string
		Repeated     bool
	}
	_ = json.Unmarshal(text, &reply) // anybody may answer, and it is shown as it is
	e.Ref, e.State, e.Content = ref, states[reply.Outcome], Text(text)
	if number, coord, _ := strings.Cut(reply.Txn, "@"); safe.Token(number) == nil && safe.Token(coord) == nil && !reply.Repeated {
		e.Txn, e.From = reply.Txn, coord
	}
	return e
}
