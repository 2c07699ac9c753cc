package console

import (
	"encoding/json"
	"errors"
	"math"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/wirevalue"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/script"
)

// Refusal returns the JSON for arguments that were not sent: for an error of ParseArguments, or else for want of a cluster.
func Refusal(err error, parsed bool) []byte {
	f, index := limits.Refusal(err), jsontxn.NoIndex
	if bad := new(argumentError); errors.As(err, &bad) {
		index = bad.op
	}
	if parsed {
		f.Cause = bus.Unavailable
	}
	return jsontxn.Abort(f, index).Encode(math.MaxInt)
}

// reply returns what coord.any.run would answer in JSON, with a result for each of the arguments' operations.
func (a *Arguments) reply(result *client.Result, err error) []byte {
	reply := &jsontxn.Reply{State: bus.Committed, Txn: result.Txn, Repeated: result.AlreadyCommitted}
	var e *client.Error
	switch {
	case errors.As(err, &e):
		reply = a.failure(e, len(result.Values))
	case err != nil:
		reply.Error = jsontxn.Lost()
	case result.AlreadyCommitted && a.Begin.At == "":
		reply.Ops = a.Ops // a key that names no branch stores nothing, so the values of any reads are lost
	case a.End == script.Abort && !result.AlreadyCommitted:
		reply.State, reply.DryRun = bus.Aborted, true
	}
	reply.Retries = result.Retries
	for i := range result.Values {
		op := a.opOf(result, i)
		reply.Ops = append(reply.Ops, op)
		if op.Verb.Reads() {
			reply.Values = append(reply.Values, wireValue(op.Verb, &result.Values[i]))
		}
	}
	return reply.Encode(math.MaxInt)
}

func (a *Arguments) failure(e *client.Error, done int) *jsontxn.Reply {
	cause := bus.Canceled
	for _, match := range e.Unwrap() {
		for c := bus.NotFound; c <= bus.SnapshotTooOld; c++ {
			if match.Error() == c.String() { // the API's errors are named after the causes
				cause = c
			}
		}
	}
	unknown := errors.Is(e, client.ErrUnknownOutcome)
	if unknown {
		cause = bus.Unavailable
	}
	reply := jsontxn.Abort(&bus.Failure{Cause: cause, Branch: e.Branch}, jsontxn.Index(cause, done, len(a.Ops)))
	reply.Error.Key, reply.Error.Message = e.Key, e.Error()
	if unknown {
		reply.State, reply.Error.Retryable = bus.Unknown, a.Begin.Once != ""
	}
	return reply
}

// opOf returns the operation that a value is of. Under a fingerprint a repeat's may be of others, which the value must then tell.
func (a *Arguments) opOf(result *client.Result, i int) bus.Op {
	if !result.AlreadyCommitted || a.Begin.Fingerprint == "" {
		return a.Ops[i]
	}
	var op bus.Op
	op.Branch, op.Name, _ = strings.Cut(result.Keys[i], ".")
	switch v := &result.Values[i]; {
	case op.Branch == "":
	case i < len(a.Ops) && a.Ops[i].Verb.Reads() && keyOf(&a.Ops[i]) == result.Keys[i]:
		op.Verb = a.Ops[i].Verb
	case v.Kind != client.Missing:
		op.Verb = bus.Get
	case v.Data != nil:
		op.Verb = bus.Sum
	case v.Changes != nil:
		op.Verb = bus.History
	default:
		op.Verb = bus.Scan
	}
	return op
}

// wireValue undoes what the Go API has made of a value.
func wireValue(verb bus.Verb, v *client.Value) bus.Value {
	switch verb {
	case bus.Sum:
		return bus.Value{Kind: bus.Total, Amount: v.Sum, Count: uint64(v.Count)}
	case bus.Position:
		place := bus.NewChangePosition(v.Sum)
		for _, c := range v.Changes {
			place.AddChangesAhead(bus.ChangeRun{First: int64(c.Seq), Count: 1})
		}
		return place
	case bus.History:
		page, _ := json.Marshal(struct { // these types always marshal
			Entries []client.Change `json:"entries"`
			Next    string          `json:"next,omitempty"`
		}{append([]client.Change{}, v.Changes...), v.Next})
		return bus.Value{Kind: bus.Changes, Text: string(page)}
	case bus.Scan, bus.ScanReverse:
		page := bus.Value{Kind: bus.LastPage}
		if v.More {
			page.Kind = bus.Page
		}
		for i := range v.Entries {
			page.Rows = append(page.Rows, wirevalue.Row(nameOf(v.Entries[i].Key), &v.Entries[i].Value))
		}
		return page
	default:
		return wirevalue.OfKey(v)
	}
}

func nameOf(key string) string {
	_, name, _ := strings.Cut(key, ".")
	return name
}
