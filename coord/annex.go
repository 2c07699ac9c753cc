package coord

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// A memo belongs to no branch, and goes to those that keep history with their PREPARE. An event goes to the branch of the
// operation before it, or else after it.

// annex is what a transaction has besides its operations on keys. A whole one without a memo needs none.
type annex struct {
	memo     string
	last     string   // the branch of the latest operation of an earlier request
	accounts []bus.Op // the first that those requests have changed

	early   []bus.Op // events that wait for an operation
	carried int      // how many of those stand before the latest request's own operations
}

func (t *txn) needAnnex() *annex {
	if t.annex == nil {
		t.annex = &annex{}
	}
	return t.annex
}

// place takes the latest request's memo, and gives its events their branches. Request is its message.
func (m *machine) place(t *txn, request *bus.Message) *bus.Failure {
	placeless := func(op bus.Op) bool { return op.Branch == "" || op.Verb == bus.Memo }
	if t.whole && !slices.ContainsFunc(t.ops, placeless) {
		return nil
	}
	x := t.needAnnex()
	x.carried = 0
	branch := x.last
	if at := slices.IndexFunc(t.ops, func(op bus.Op) bool { return !placeless(op) && !op.Verb.Reserves() }); branch == "" && at >= 0 {
		branch = t.ops[at].Branch
	}
	if branch == "" && (t.end == bus.EndCommit || t.end == bus.EndDryRun) && t.usage.Writes() {
		if branch = m.homeOf(t, request); branch == "" {
			return &bus.Failure{Cause: bus.Unavailable, Detail: "an event needs a branch, and none is known"}
		}
	}
	if branch != "" && len(x.early) > 0 {
		t.ops, x.carried = append(x.early, t.ops...), len(x.early)
		x.early = nil
	}
	for i := range t.ops {
		switch op := &t.ops[i]; {
		case op.Verb == bus.Memo:
			x.memo, op.Branch = op.Text, ""
		case op.Verb.Reserves():
		case op.Branch != "":
			branch = op.Branch
		case op.Verb.Spec().Target != bus.TargetSubject:
		case branch != "":
			op.Branch = branch
		default:
			x.early = append(x.early, *op)
		}
	}
	x.last = branch
	return nil
}

// homeOf returns the branch of a transaction that only publishes, or "".
func (m *machine) homeOf(t *txn, request *bus.Message) string {
	switch {
	case len(t.attempt.parts) > 0:
		return t.attempt.parts[0].token.Branch // that of its idempotency key
	case t.stores:
		return t.ops[0].Branch
	case t.plain || t.end == bus.EndDryRun:
		return node.Home(m.cluster.View().Nodes)
	case len(request.Tokens) == 1:
		return request.Tokens[0].Branch
	}
	return ""
}

// needsNoBranch reports whether an operation that has been placed names no branch, and is right not to.
func needsNoBranch(op *bus.Op) bool {
	return op.Branch == "" && (op.Verb == bus.Memo || op.Verb == bus.Once || op.Verb.Spec().Target == bus.TargetSubject)
}

// noteAccounts keeps what annexFor needs of a request that leaves its transaction open.
func (x *annex) noteAccounts(ops []bus.Op) {
	for i := 0; i < len(ops) && len(x.accounts) <= limits.Others; i++ {
		if key := (bus.Op{Verb: bus.Deposit, Branch: ops[i].Branch, Name: ops[i].Name}); ops[i].Verb.Spec().Party && !slices.Contains(x.accounts, key) {
			x.accounts = append(x.accounts, key)
		}
	}
}

// annexFor returns what a participant that keeps history must be told, or nil.
func (t *txn) annexFor(branch string) *bus.Metadata {
	x := cmp.Or(t.annex, &noAnnex)
	var others []string
	for _, ops := range [...][]bus.Op{x.accounts, t.ops} {
		for i := 0; i < len(ops) && len(others) < limits.Others; i++ {
			if op := &ops[i]; op.Branch != branch && op.Verb.Spec().Party {
				if key := op.Branch + "." + op.Name; !slices.Contains(others, key) {
					others = append(others, key)
				}
			}
		}
	}
	if x.memo == "" && others == nil {
		return nil
	}
	return &bus.Metadata{Memo: x.memo, Others: others}
}

// noAnnex is only read.
var noAnnex annex
