package executor

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// refusal is why an operation fails. The zero value is success.
type refusal struct {
	cause  bus.Cause
	detail string
	name   string       // the key that is to blame, if that is not the operation's own
	first  *once.Record // of the commit that it repeats, if that is to be told
}

var (
	notFound = refusal{cause: bus.NotFound}
	overflow = refusal{cause: bus.Overflow, detail: "the balance would not fit 64 bits"}
)

func unmet(detail string) refusal { return refusal{cause: bus.Unmet, detail: detail} }

var kindNames = map[bus.ValueKind]string{bus.Account: "an account", bus.Text: "a text value", bus.Held: "a hold"}

// wrongKind returns why an operation that needs another kind of key fails on this one.
func (k *key) wrongKind() refusal {
	if k.kind == bus.Absent {
		return notFound
	}
	return refusal{cause: bus.WrongKind, detail: "it is " + kindNames[k.kind]}
}

// failure returns nil for success.
func (why refusal) failure(branch string, op *bus.Op) *bus.Failure {
	if why.cause == 0 {
		return nil
	}
	f := &bus.Failure{Cause: why.cause, Branch: branch, Name: op.Name, Detail: why.detail}
	switch {
	case why.name != "":
		f.Name = why.name
	case op.Verb.Spec().Target != bus.TargetIdempotencyKey:
	case why.detail != "":
		f.Name = ""
	case op.Verb == bus.OnceAt:
		f.Name, f.Detail = "", "key "+branch+"."+op.Name
	default:
		f.Name, f.Detail = "", "key "+op.Name
	}
	if why.first != nil {
		f.Rival, f.Result = why.first.Txn, why.first.Result
	}
	return f
}
