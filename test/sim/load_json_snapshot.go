package sim

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

// longestIdle, in seconds, frees a snapshot whose reader has given up well within settleTime.
const longestIdle = 20

// snapshotReader sends a read-only transaction in JSON one operation at a time, each to any coordinator. The checker requires that all
// its reads are of one instant.
type snapshotReader struct {
	*jsonWhole
	txn   *history.Txn
	ops   []jsonOp
	token string
	// askedAt is when the request before the latest was sent.
	askedAt time.Duration
}

func (s *jsonWhole) readInSteps(plan history.Plan) {
	plan.Commit = true
	request, ops := asJSON(plan)
	if len(ops) == 0 {
		s.done()
		return
	}
	s.Shrink("coord.keptSeconds", min(s.threshold("coord.keptSeconds"), longestIdle))
	r := &snapshotReader{jsonWhole: s, txn: s.beginWhole(ops, plan), ops: request.Ops, token: "new"}
	r.txn.Bare, r.txn.State, r.txn.Failure = false, bus.Aborted, &bus.Failure{Cause: bus.Canceled}
	r.step()
}

func (r *snapshotReader) step() {
	t, sentAt := r.txn, r.now
	request := jsonRequest{Snapshot: r.token, Ops: r.ops[t.Done:][:1]}
	r.pace.snapshotReadAt = r.now
	request.EndSnapshot = t.Done > 0 && t.Done == len(t.Ops)-1 && r.Chance(0.8)
	r.ask(subjects.Run(), r.marshal(&request), runPatience, func(answer string) {
		if r.read(answer) && t.Done < len(t.Ops) {
			r.askedAt = sentAt
			r.After(r.pace.thinkTime(), r.step)
		} else {
			r.done()
		}
	}, r.done)
}

// read reports whether the operation has succeeded.
func (r *snapshotReader) read(answer string) bool {
	t := r.txn
	t.Return = int64(r.now)
	var reply jsonReply
	if err := json.Unmarshal([]byte(answer), &reply); err != nil || (reply.Snapshot != "") != (t.Done == 0 && reply.Outcome == "committed") {
		r.Failf("step %d of %s is answered with %s", t.Done, t, answer)
		return false
	}
	if reply.Error != nil {
		if reply.Outcome == "aborted" {
			r.readFailure(reply.Error)
		}
		return false
	}
	values, whole := valuesOfJSON(t.Ops[t.Done:][:1], reply.Results)
	if !whole {
		r.Failf("step %d of %s has other results in %s", t.Done, t, answer)
	}
	if t.Done == 0 {
		r.token = reply.Snapshot
	}
	t.Values, t.Done = append(t.Values, values...), t.Done+1
	if t.Done == len(t.Ops) {
		t.State, t.Failure = bus.Committed, nil
	}
	return whole
}

func (r *snapshotReader) readFailure(e *jsonError) {
	t := r.txn
	idle := r.now-r.askedAt >= time.Duration(r.threshold("coord.keptSeconds"))*time.Second
	switch tooOld := e.Code == "snapshot_too_old"; {
	case t.Done > 0 && tooOld && e.Retryable:
		r.Failf("a request that names a lost snapshot is to be sent again: %s", t)
	case t.Done > 0 && tooOld && strings.Contains(e.Message, "has been ended"):
		if !idle && r.settings.faults.calm {
			r.Failf("a snapshot was dropped while it was in use: %s", t)
		}
	case t.Done > 0 && !r.settings.faults.calm && (tooOld || e.Code == "unavailable"):
		// It cannot move to another node, as a whole transaction does.
	default:
		failed := *t
		r.readAbort(&failed, e, t.Done)
		if e.Index != nil {
			*t = failed
		}
	}
}

// marshal writes a request, at times with nulls for some of the fields that it lacks.
func (s *jsonWhole) marshal(request *jsonRequest) string {
	payload, _ := json.Marshal(request) // these types always marshal
	if !s.Chance(0.2) {
		return string(payload)
	}
	return strings.ReplaceAll(`{"each":null,`+string(payload[1:]), `{"op":`, `{"base64":null,"held":null,"op":`)
}
