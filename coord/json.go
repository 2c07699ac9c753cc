package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/safe"
)

func (m *machine) runJSON(reply string, payload []byte) {
	requests, batch, refusal := m.reader.Read(payload)
	switch {
	case refusal != nil:
		m.port.Malformed++
		m.port.AnswerBytes(reply, refusal.Encode(m.port.MaxAnswer()))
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
	switch {
	case refusal != nil:
		m.port.AnswerBytes(reply, refusal.Encode(m.port.MaxAnswer()))
	case reply != "" && !safe.Reply(reply):
		m.port.Malformed++ // runAlone would drop them all, and the batch would never be complete
	default:
		m.load.bytes += batch.Memory()
		m.reviewBatch(reply, batch) // it may be empty
		for i := range requests {
			m.runRequest(reply, &requests[i], batch)
		}
	}
}

// runRequest starts one transaction. Its batch may be nil.
func (m *machine) runRequest(reply string, request *jsontxn.Request, batch *jsontxn.Batch) {
	t := m.spare.Take()
	t.reply = reply
	t.json, t.batch = request, batch
	t.about = jsontxn.RefOf(reply, request.Place)
	if busy := m.runAlone(t, new(request.Message())); busy != nil {
		m.replyJSON(t, jsontxn.Abort(busy, jsontxn.NoIndex))
	}
}

func (m *machine) answerJSON(t *txn) {
	o := t.outcome
	reply := t.json.Settle(&bus.Message{Standing: o.standing, Txn: o.id, Failure: o.failure, Done: uint64(t.done), Values: t.values, Retries: t.retries})
	m.replyJSON(t, &reply)
}

// replyJSON sends a transaction's reply, or adds that to its batch.
func (m *machine) replyJSON(t *txn, reply *jsontxn.Reply) {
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
