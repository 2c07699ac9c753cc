package sim

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/tools/history"
)

type jsonRequest struct {
	Once        string   `json:"once,omitempty"`
	Fingerprint string   `json:"fingerprint,omitempty"`
	Memo        string   `json:"memo,omitempty"`
	ReadOnly    bool     `json:"read_only,omitempty"`
	DryRun      bool     `json:"dry_run,omitempty"`
	Snapshot    string   `json:"snapshot,omitempty"`
	EndSnapshot bool     `json:"end_snapshot,omitempty"`
	Ops         []jsonOp `json:"ops"`
}

type jsonOp struct {
	Op        string  `json:"op"`
	Key       string  `json:"key,omitempty"`
	Prefix    string  `json:"prefix,omitempty"`
	Subject   string  `json:"subject,omitempty"`
	Branch    string  `json:"branch,omitempty"`
	Amount    int64   `json:"amount,omitempty"`
	Floor     int64   `json:"floor,omitempty,string"`
	Limit     int64   `json:"limit,omitempty"`
	Balance   string  `json:"balance,omitempty"`
	Text      *string `json:"text,omitempty"`
	As        string  `json:"as,omitempty"`
	After     string  `json:"after,omitempty"`
	Before    string  `json:"before,omitempty"`
	Reverse   bool    `json:"reverse,omitempty"`
	ForUpdate bool    `json:"for_update,omitempty"`
}

// jsonWhole sends transactions to coord.any.run in JSON.
type jsonWhole struct{ *requester }

func (s *jsonWhole) run(plan history.Plan) {
	if plan.ReadOnly && s.Chance(0.7) {
		s.readInSteps(plan)
		return
	}
	call := s.beginJSON(plan, s.MaxPayload-100)
	if call == nil {
		s.done()
		return
	}
	s.askRun(call.text, func(answer string) { s.readJSON(call.txn, &call.request, answer) })
}

// jsonCall is a transaction that is about to be sent, alone or in a batch.
type jsonCall struct {
	txn     *history.Txn
	request jsonRequest
	text    string
}

// beginJSON returns nil if the plan cannot be said in JSON, in so many bytes.
func (s *jsonWhole) beginJSON(plan history.Plan, room int) *jsonCall {
	request, ops := asJSON(plan)
	payload := s.marshal(&request)
	if len(payload) > room || len(request.Ops) == 0 || request.Once != "" && s.settings.workload.Large > 0 {
		return nil
	}
	t := s.beginWhole(ops, plan)
	t.Bare = false
	return &jsonCall{txn: t, request: request, text: payload}
}

// asJSON returns the nearest request that JSON has, and the operations that it stands for.
func asJSON(plan history.Plan) (jsonRequest, []bus.Op) {
	request := jsonRequest{ReadOnly: plan.ReadOnly, DryRun: !plan.Commit}
	var ops []bus.Op
	for _, op := range plan.Ops {
		switch {
		case op.Verb == bus.Once: // JSON has no key that names no branch, so it gets one that does
			if at := slices.IndexFunc(plan.Ops, hasBranch); at >= 0 {
				request.Once = plan.Ops[at].Branch + ".json-" + op.Name
			}
		case op.Verb == bus.OnceAt:
			request.Once, request.Fingerprint = op.Branch+"."+op.Name, history.Fingerprint(&op)
		case op.Verb == bus.Memo:
			request.Memo = op.Text
		case op.Verb == bus.Expect && op.Kind == bus.Absent:
			op.Kind = bus.Text
		}
		if op.Verb.Spec().JSON != "" || op.Verb == bus.ScanReverse {
			ops, request.Ops = append(ops, op), append(request.Ops, jsonOpOf(&op))
		}
	}
	if request.Memo != "" {
		ops = append(ops, bus.Op{Verb: bus.Memo, Text: request.Memo})
	}
	if branch, name, keyed := strings.Cut(request.Once, "."); keyed {
		ops = once.At(branch, name, request.Fingerprint, ops)
	}
	return request, ops
}

func jsonOpOf(op *bus.Op) jsonOp {
	key := op.Branch + "." + op.Name
	j := jsonOp{Op: op.Verb.Spec().JSON, Key: key, ForUpdate: op.ForUpdate && !op.Verb.Writes()}
	switch op.Verb {
	case bus.Scan, bus.ScanReverse:
		j.Op, j.Key, j.Prefix, j.Limit, j.Reverse = "scan", "", key, op.Limit, op.Verb == bus.ScanReverse
		if op.Text != "" {
			j.After = op.Branch + "." + op.Text
		}
	case bus.Sum:
		j.Key, j.Prefix = "", key
	case bus.Position:
		j.Key, j.Branch = "", op.Branch
	case bus.Publish:
		j.Key, j.Subject, j.Text = "", op.Name, new(op.Text[1:])
	case bus.History:
		j.Limit, j.Before = op.Limit, op.Text
	case bus.Create:
		j.Balance = strconv.FormatInt(op.Amount, 10)
	case bus.Open:
		j.Floor = op.Floor
	case bus.Expire:
		j.After = op.TTL.String()
	case bus.Set:
		j.Text = &op.Text
	case bus.Expect:
		if op.Kind == bus.Account {
			j.Balance = op.Text
		} else {
			j.Text = &op.Text
		}
	default:
		j.Amount, j.As = op.Amount, op.Text
	}
	return j
}

type jsonReply struct {
	Outcome  string
	Txn      string
	Snapshot string
	Repeated bool
	DryRun   bool `json:"dry_run"`
	Results  []json.RawMessage
	Error    *jsonError
}

type jsonError struct {
	Code, Message, Key, Branch string
	Index                      *int
	Retryable                  bool
}

func (s *jsonWhole) readJSON(t *history.Txn, request *jsonRequest, answer string) {
	t.Return = int64(s.now)
	var reply jsonReply
	if err := json.Unmarshal([]byte(answer), &reply); err != nil || (reply.Error == nil) == (reply.Results == nil) {
		s.Failf("%s is answered with %s", t, answer)
		return
	}
	first := slices.IndexFunc(t.Ops, func(op bus.Op) bool { return !op.Verb.Reserves() })
	listed := t.Ops[first:][:len(request.Ops)]
	if reply.Results != nil && (!reply.Repeated || request.Fingerprint == "") {
		values, whole := valuesOfJSON(listed, reply.Results)
		t.Values = values
		if !whole {
			s.Failf("%s has other results in %s", t, answer)
		}
	}
	switch {
	case reply.Repeated && reply.Outcome == "committed":
		t.State, t.Failure = bus.Aborted, &bus.Failure{Cause: bus.Repeat, Branch: t.Ops.IdempotencyKey().Branch, Rival: txnOf(reply.Txn)}
		t.Failure.Result = once.EncodeResult(t.Ops.Body(), t.Values)
		t.Values = nil
		t.Bare = request.Fingerprint != "" || reply.Error != nil
	case reply.DryRun && request.DryRun && reply.Outcome == "aborted":
		t.Done, t.Failure = len(t.Ops), &bus.Failure{Cause: bus.DryRun}
	case reply.Outcome == "committed" && !request.DryRun:
		t.State, t.Done, t.ID = bus.Committed, len(t.Ops), txnOf(reply.Txn)
	case reply.Outcome == "unknown" && !request.DryRun && reply.Error.Retryable == (request.Once != ""):
	case reply.Outcome == "aborted" && reply.Error != nil:
		s.readAbort(t, reply.Error, first)
		return
	default:
		s.Failf("%s is answered with %s", t, answer)
	}
	s.judgeReply(t, reply.Error, request.DryRun)
}

// judgeReply judges a transaction whose reply is no abort. Its error, which may be nil, says why it has no results.
func (s *jsonWhole) judgeReply(t *history.Txn, e *jsonError, dryRun bool) {
	switch {
	case e != nil && e.Code == "values_lost" && strings.Contains(e.Message, "limit of open") && s.settings.shrunk("coord.maxOpenBytes"):
		// A batch has had no room for them, which needs no fault. The history's check allows that only if it has written.
	case e == nil || e.Code != "reply_too_large":
		s.judge.check(t, asWhole)
	case !t.Writes() || dryRun:
		t.State, t.Failure, t.Done = bus.Aborted, &bus.Failure{Cause: bus.Canceled}, 0 // it has shown nothing, and changed nothing
	}
}

// readAbort takes an error, which comes with no results. First is where the request's own operations begin.
func (s *jsonWhole) readAbort(t *history.Txn, e *jsonError, first int) {
	f := &bus.Failure{Branch: e.Branch, Detail: e.Message}
	for cause := bus.NotFound; cause <= bus.SnapshotTooOld; cause++ {
		if name := strings.ReplaceAll(strings.TrimSuffix(cause.String(), " request"), " ", "_"); name == e.Code {
			f.Cause, f.Detail = cause, strings.TrimPrefix(strings.TrimPrefix(e.Message, cause.String()), ": ")
		}
	}
	if e.Key != "" {
		f.Branch, f.Name, _ = strings.Cut(e.Key, ".")
	}
	t.State, t.Failure = bus.Aborted, f
	if f.Cause == 0 || e.Retryable && f.Cause.Deterministic() {
		s.Failf("%s has the error %+v", t, e)
	}
	s.judge.check(t, asWhole)
	if e.Index != nil {
		t.Done = first + *e.Index
	} else if f.Cause == bus.Negative {
		t.Done = len(t.Ops)
	}
}

func txnOf(name string) bus.TxnID {
	number, coord, _ := strings.Cut(strings.TrimPrefix(name, "tx"), "@")
	n, _ := strconv.ParseUint(number, 10, 64) // a zero fails the check of the history
	return bus.TxnID{Coord: coord, N: n}
}
