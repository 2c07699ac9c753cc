package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// runJSON takes a request from its sender, or from a coordinator that has passed it on for a snapshot that is kept here.
func (m *machine) runJSON(env *node.Envelope, payload []byte) {
	requests, batch, refusal := m.reader.Read(payload)
	switch reply, token := env.Reply, jsontxn.TokenOf(requests); {
	case env.Subject != m.run && token.Coord != m.name:
		m.port.Reject(reply, m.framesOnly())
	case refusal != nil:
		m.port.Malformed++
		m.port.AnswerBytes(reply, refusal.Encode(m.port.MaxAnswer()))
	case reply != "" && !safe.Reply(reply):
		m.port.Malformed++
	case token.Coord != "" && token.Coord != m.name:
		if refusal := m.keeper.forward(token, reply, payload); refusal != nil {
			m.port.AnswerBytes(reply, refusal.Encode(m.port.MaxAnswer()))
		}
	case batch:
		m.runBatch(reply, requests)
	default:
		m.runRequest(reply, &requests[0], nil)
	}
}

// runBatch starts each transaction as if it had come alone. They share only their answer, which counts towards maxOpenBytes until
// it is sent.
func (m *machine) runBatch(reply string, requests []jsontxn.Request) {
	batch, refusal := jsontxn.NewBatch(len(requests), m.port.MaxAnswer())
	if refusal != nil {
		m.port.AnswerBytes(reply, refusal.Encode(m.port.MaxAnswer()))
		return
	}
	m.load.bytes += batch.Memory()
	m.reviewBatch(reply, batch) // it may be empty
	for i := range requests {
		m.runRequest(reply, &requests[i], batch)
	}
}

// runRequest starts one transaction. Its batch may be nil.
func (m *machine) runRequest(reply string, request *jsontxn.Request, batch *jsontxn.Batch) {
	t := m.spare.Take()
	t.reply = reply
	t.json, t.batch = request, batch
	t.about = jsontxn.RefOf(reply, request.Place)
	var f *bus.Failure
	if request.Snapshot != (jsontxn.Snapshot{}) {
		f = m.keeper.enter(t)
	}
	if f == nil {
		f = m.runAlone(t, new(request.Message()))
	}
	if f != nil {
		m.replyJSON(t, new(request.Settle(&bus.Message{Standing: bus.Aborted, Failure: f})))
	}
}

func (m *machine) answerJSON(t *txn) {
	o := t.outcome
	reply := t.json.Settle(&bus.Message{Standing: o.standing, Txn: o.id, Failure: o.failure, Done: uint64(t.done), Values: t.values, Retries: t.retries})
	m.replyJSON(t, &reply)
}

// replyJSON sends a transaction's reply, or adds that to its batch.
func (m *machine) replyJSON(t *txn, reply *jsontxn.Reply) {
	if t.snapshot != nil {
		m.keeper.leave(t, reply)
	}
	batch := t.batch
	if batch == nil {
		m.port.AnswerBytes(t.reply, reply.Encode(m.port.MaxAnswer()))
		return
	}
	full := m.load.bytes > m.env.Thresholds.Of(maxOpenBytes) && batch.Awaited() > 1 // the last reply does not wait
	if full && limits.Memory(reply.Values) > m.env.Thresholds.Of(limits.SmallResults) {
		reply = reply.Unkept(m.busy(), t.writes())
	}
	before := batch.Memory()
	batch.Add(t.json.Place, reply, m.port.MaxAnswer())
	m.load.bytes += batch.Memory() - before
	t.json.Ops = nil // they are no longer counted, and a straggler keeps the whole list of requests
	t.batch = nil
	m.reviewBatch(t.reply, batch)
}

// reviewBatch answers a batch if all of its transactions have ended.
func (m *machine) reviewBatch(reply string, batch *jsontxn.Batch) {
	if batch.Awaited() == 0 {
		m.load.bytes -= batch.Memory()
		m.port.AnswerBytes(reply, batch.Encode(m.port.MaxAnswer()))
	}
}
