package sim

import (
	"encoding/json"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

// batchSize is the most that a batch may have at the smallest max_payload.
const batchSize = 4

// runBatch sends a transaction and a few more to coord.any.run in one request.
func (s *jsonWhole) runBatch(first history.Plan) {
	plans := []history.Plan{first}
	for range min(s.Rand.IntN(batchSize), s.pace.left) {
		s.pace.left--
		plans = append(plans, s.settings.workload.Next(s.Rand))
	}
	var calls []*jsonCall
	var texts []string
	room := s.MaxPayload - 100
	for _, plan := range plans {
		if call := s.beginJSON(plan, room); call != nil {
			calls = append(calls, call)
			texts = append(texts, call.text)
			room -= len(call.text) + len(",")
		}
	}
	s.askRun(`{"each":[`+strings.Join(texts, ",")+`]}`, func(answer string) { s.readBatch(calls, answer) })
}

func (s *jsonWhole) readBatch(calls []*jsonCall, answer string) {
	var batch struct {
		Outcome string
		Replies []json.RawMessage
	}
	if err := json.Unmarshal([]byte(answer), &batch); err != nil || batch.Outcome != "each" || len(batch.Replies) != len(calls) {
		s.Failf("a batch of %d is answered with %s", len(calls), answer)
		return
	}
	for i, call := range calls {
		if !isBareAbort(batch.Replies[i]) {
			s.readJSON(call.txn, &call.request, string(batch.Replies[i]))
			continue
		}
		// The checker cannot place a failure that names no key, but still holds it to having had no effect.
		call.txn.Return = int64(s.now)
		call.txn.State, call.txn.Failure = bus.Aborted, &bus.Failure{Cause: bus.Canceled}
	}
}

// isBareAbort reports whether a reply is an abort that has lost its details for lack of room.
func isBareAbort(text []byte) bool {
	var reply jsonReply
	if json.Unmarshal(text, &reply) != nil || reply.Outcome != "aborted" || reply.Error == nil {
		return false
	}
	return reply.Error.Message == strings.ReplaceAll(reply.Error.Code, "_", " ")
}
