package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsontxn"
)

func (m *machine) runJSON(reply string, payload []byte) {
	request, refusal := m.reader.Read(payload)
	if refusal != nil {
		m.port.Malformed++
	} else if busy := m.runAlone(&txn{reply: reply, json: request, about: jsontxn.RefOf(reply)}, new(request.Message())); busy != nil {
		refusal = jsontxn.Abort(busy, jsontxn.NoIndex)
	}
	if refusal != nil {
		m.port.AnswerBytes(reply, refusal.Encode(m.port.MaxAnswer()))
	}
}

func (m *machine) answerJSON(t *txn) {
	o := t.outcome
	reply := t.json.Settle(&bus.Message{Standing: o.standing, Txn: o.id, Failure: o.failure, Done: uint64(t.done), Values: t.values, Retries: t.retries})
	m.port.AnswerBytes(t.reply, reply.Encode(m.port.MaxAnswer()))
}
