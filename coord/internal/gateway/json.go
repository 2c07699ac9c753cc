package gateway

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/coord/internal/keeper"
	"github.com/txbus/txbus/coord/internal/manager"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
)

// jsonAdapter takes a whole transaction in JSON, or a batch of them, and answers with one reply.
type jsonAdapter struct {
	port    *node.Port
	manager *manager.Manager
	keeper  *keeper.Keeper
	budget  *budget.Budget
	name    string // the coordinator's

	reader jsontxn.Reader
	calls  freelist.List[jsonCall]
}

// jsonCall is one transaction's request until it is answered, and that transaction's txn.Responder.
type jsonCall struct {
	oneReply
	adapter  *jsonAdapter
	replyTo  string
	request  *jsontxn.Request
	batch    *jsontxn.Batch   // or nil
	snapshot *keeper.Snapshot // or nil
}

// receive takes a payload from its sender.
func (j *jsonAdapter) receive(replyTo string, payload []byte) {
	requests, batch, refusal := j.reader.Read(payload)
	switch token := jsontxn.TokenOf(requests); {
	case refusal != nil:
		j.port.Malformed++
	case token.Coord != "" && token.Coord != j.name:
		refusal = j.keeper.Forward(token, replyTo, payload)
	default:
		j.run(replyTo, requests, batch)
	}
	if refusal != nil {
		j.send(replyTo, refusal)
	}
}

// receiveForwarded takes a payload that another coordinator has passed on. It reports false, and does nothing, unless that is a
// good one for a snapshot of this coordinator.
func (j *jsonAdapter) receiveForwarded(replyTo string, payload []byte) bool {
	requests, batch, refusal := j.reader.Read(payload)
	if refusal != nil || jsontxn.TokenOf(requests).Coord != j.name {
		return false
	}
	j.run(replyTo, requests, batch)
	return true
}

// run starts each transaction of a batch as if it had come alone. They share only their reply, which counts towards the budget
// until it is sent.
func (j *jsonAdapter) run(replyTo string, requests []jsontxn.Request, isBatch bool) {
	if !isBatch {
		j.start(replyTo, &requests[0], nil)
		return
	}
	batch, refusal := jsontxn.NewBatch(len(requests), j.port.MaxAnswer())
	if refusal != nil {
		j.send(replyTo, refusal)
		return
	}
	j.budget.ChargeReplies(batch.Memory())
	j.sendIfComplete(replyTo, batch) // it may be empty
	for i := range requests {
		j.start(replyTo, &requests[i], batch)
	}
}

// start starts one transaction. Its batch may be nil.
func (j *jsonAdapter) start(replyTo string, request *jsontxn.Request, batch *jsontxn.Batch) {
	c := j.calls.Take()
	c.adapter, c.replyTo, c.request, c.batch = j, replyTo, request, batch
	origin := txn.Origin{Responder: c, JSONRequest: jsontxn.RefOf(replyTo, request.BatchIndex)}
	if request.Snapshot != (jsontxn.Snapshot{}) {
		snapshot, f := j.keeper.Enter(request.Snapshot)
		if f != nil {
			c.refuse(f)
			return
		}
		c.snapshot, origin.Kept = snapshot, &snapshot.Kept
	}
	if f := j.manager.RunSessionless(origin, new(request.Message())); f != nil {
		c.refuse(f)
	}
}

// refuse answers a transaction that has not been admitted.
func (c *jsonCall) refuse(f *bus.Failure) {
	reply := c.request.ReplyTo(&bus.Message{State: bus.Aborted, Failure: f})
	c.adapter.answer(c, &reply, false)
}

// Ended answers a transaction that has run.
func (c *jsonCall) Ended(t *txn.Txn) {
	o := &t.Outcome
	reply := c.request.ReplyTo(&bus.Message{
		State: o.State, Txn: o.ID, Failure: o.Failure, Done: uint64(t.Answer.Done), Values: t.Answer.Values, Retries: t.Retries,
	})
	c.adapter.answer(c, &reply, t.Writes())
}

// answer sends a call's reply, or adds that to its batch, and frees the call. Writes tells that its outcome must reach the client
// even if its values cannot.
func (j *jsonAdapter) answer(c *jsonCall, reply *jsontxn.Reply, writes bool) {
	if c.snapshot != nil {
		j.keeper.Leave(c.snapshot, c.request.Snapshot, reply)
	}
	if c.batch == nil {
		j.send(c.replyTo, reply)
	} else {
		j.addToBatch(c, reply, writes)
	}
	*c = jsonCall{} // it may stay free for ever
	j.calls.Give(c)
}

func (j *jsonAdapter) addToBatch(c *jsonCall, reply *jsontxn.Reply, writes bool) {
	if waits := c.batch.Awaited() > 1; waits && !j.budget.FitsReply(reply.Values) {
		reply = reply.WithoutResults(j.budget.Busy(), writes)
	}
	before := c.batch.Memory()
	c.batch.Add(c.request.BatchIndex, reply, j.port.MaxAnswer())
	j.budget.ChargeReplies(c.batch.Memory() - before)
	c.request.Ops = nil // they are no longer counted, and the batch's last transaction keeps the whole list of requests
	j.sendIfComplete(c.replyTo, c.batch)
}

// sendIfComplete answers a batch if all of its transactions have ended.
func (j *jsonAdapter) sendIfComplete(replyTo string, batch *jsontxn.Batch) {
	if batch.Awaited() == 0 {
		j.budget.ChargeReplies(-batch.Memory())
		j.port.AnswerBytes(replyTo, batch.Encode(j.port.MaxAnswer()))
	}
}

// send sends the reply to a lone transaction, or the refusal of a whole payload.
func (j *jsonAdapter) send(replyTo string, reply *jsontxn.Reply) {
	j.port.AnswerBytes(replyTo, reply.Encode(j.port.MaxAnswer()))
}
