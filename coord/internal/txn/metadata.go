package txn

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// metadata is what a transaction has besides its operations on keys. A memo belongs to no branch, and goes with the PREPARE to
// those that keep history. An event is placed on the branch of the operation before it, or else of the one after it.
type metadata struct {
	memo       string
	lastBranch string   // that of the latest operation of an earlier request
	accounts   []bus.Op // the first accounts that those requests have changed

	unplaced []bus.Op // events that wait for an operation with a branch
	carried  int      // how many such events have been put before the latest request's own operations
	homeless bool
}

// noMetadata is only read.
var noMetadata metadata

// Place takes the latest request's memo, and gives its events their branches. Home returns the branch for a transaction that
// ends with nothing but events. If that is "", the transaction is Homeless.
func (t *Txn) Place(home func() string) {
	r := &t.Request
	placeless := func(op bus.Op) bool { return op.Branch == "" || op.Verb == bus.Memo }
	if t.Whole && !slices.ContainsFunc(r.Ops, placeless) {
		return
	}
	if t.metadata == nil {
		t.metadata = &metadata{}
	}
	branch := t.metadata.lastBranch
	if at := slices.IndexFunc(r.Ops, func(op bus.Op) bool { return !placeless(op) && !op.Verb.Reserves() }); branch == "" && at >= 0 {
		branch = r.Ops[at].Branch
	}
	if branch == "" && (r.End == bus.EndCommit || r.End == bus.EndDryRun) && t.Usage.Writes() {
		branch = home()
		if branch == "" {
			t.metadata.homeless = true
			return
		}
	}
	r.Ops = t.metadata.place(r.Ops, branch)
}

// Homeless reports whether Place has found no branch for the events. PlaceAt must finish its work before the request goes out.
func (t *Txn) Homeless() bool { return t.metadata != nil && t.metadata.homeless }

// PlaceAt gives the events of a Homeless transaction their branch.
func (t *Txn) PlaceAt(branch string) {
	t.metadata.homeless = false
	t.Request.Ops = t.metadata.place(t.Request.Ops, branch)
}

// place returns a request's operations with their events placed. Branch is for the events that come first, or is "".
func (x *metadata) place(ops bus.Ops, branch string) bus.Ops {
	x.carried = 0
	if branch != "" && len(x.unplaced) > 0 {
		ops, x.carried = append(x.unplaced, ops...), len(x.unplaced)
		x.unplaced = nil
	}
	for i := range ops {
		switch op := &ops[i]; {
		case op.Verb == bus.Memo:
			x.memo, op.Branch = op.Text, ""
		case op.Verb.Reserves():
		case op.Branch != "":
			branch = op.Branch
		case op.Verb.Spec().Target != bus.TargetSubject:
		case branch != "":
			op.Branch = branch
		default:
			x.unplaced = append(x.unplaced, *op)
		}
	}
	x.lastBranch = branch
	return ops
}

// NeedsNoBranch reports whether an operation that has been through Place names no branch, and is right not to.
func NeedsNoBranch(op *bus.Op) bool {
	return op.Branch == "" && (op.Verb == bus.Memo || op.Verb == bus.Once || op.Verb.Spec().Target == bus.TargetSubject)
}

// OwnDone returns Answer.Done as the client counts it, without the events that Place has carried over from earlier requests.
func (t *Txn) OwnDone() int { return max(t.Answer.Done-cmp.Or(t.metadata, &noMetadata).carried, 0) }

// noteAccounts keeps what MetadataFor needs of a request that leaves its transaction open.
func (x *metadata) noteAccounts(ops []bus.Op) {
	for i := 0; i < len(ops) && len(x.accounts) <= limits.MaxCounterparties; i++ {
		account := bus.Op{Verb: bus.Deposit, Branch: ops[i].Branch, Name: ops[i].Name}
		if ops[i].Verb.Spec().Counterparty && !slices.Contains(x.accounts, account) {
			x.accounts = append(x.accounts, account)
		}
	}
}

// MetadataFor returns what a participant that keeps history must be told: the memo, and the accounts that have changed on other
// branches. It is nil if there is neither.
func (t *Txn) MetadataFor(branch string) *bus.Metadata {
	x := cmp.Or(t.metadata, &noMetadata)
	var others []string
	for _, ops := range [...][]bus.Op{x.accounts, t.Request.Ops} {
		for i := 0; i < len(ops) && len(others) < limits.MaxCounterparties; i++ {
			if op := &ops[i]; op.Branch != branch && op.Verb.Spec().Counterparty {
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
