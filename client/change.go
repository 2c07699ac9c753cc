package client

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
)

// Change is what one commit has done to one key. Its JSON is that of the stream TXBUS-CHANGES, each of whose messages
// unmarshals into a []Change.
type Change struct {
	// Seq is the change's number on the key's branch. Numbers are consecutive, except that they jump when the branch gets a new
	// owner. For the first change after such a gap, Follows is the number of the change before it, if no commit is missing in between.
	// Follows is zero otherwise, and in a statement.
	Seq, Follows uint64
	Key          string
	Kind         Kind
	// Txn is the transaction's ID, or "expiry". Time is when the branch applied it, by its clock.
	Txn  string
	Time time.Time
	Memo string
	// Deleted tells that the key is gone: closed, deleted, captured, released or expired.
	Deleted bool

	// Delta is what an account has gained, modulo 2⁶⁴. Others is up to eight of the transaction's other accounts.
	Delta  int64
	Others []string

	// The rest is the key after the commit, as in a Value.
	Balance, Floor, Held int64
	HeldOn               string
	Data                 []byte    // of a text value
	Expires              time.Time // zero for a key that never does
}

var kindNames = []string{Account: changes.Account, Text: changes.Text, Held: changes.Hold}

func changesOf(wire []changes.Change) []Change {
	list := make([]Change, len(wire))
	for i := range wire {
		w := &wire[i]
		list[i] = Change{
			Seq: w.Seq, Key: w.Key, Kind: Kind(max(slices.Index(kindNames, w.Kind), 0)), Txn: w.Txn, Time: w.Time, Memo: w.Memo, Deleted: w.Deleted,
			Follows: w.Follows, Others: w.Others, Floor: w.Floor, Held: w.Held, HeldOn: w.HeldOn, Data: w.Data(), Expires: w.Expires,
		}
		if w.Delta != nil && w.Balance != nil {
			list[i].Delta, list[i].Balance = *w.Delta, *w.Balance
		}
	}
	return list
}

func (c Change) wire() *changes.Change {
	w := &changes.Change{
		Seq: c.Seq, Follows: c.Follows, Key: c.Key, Txn: c.Txn, Time: c.Time, Memo: c.Memo, Deleted: c.Deleted,
		Others: c.Others, Floor: c.Floor, Held: c.Held, HeldOn: c.HeldOn, Expires: c.Expires,
	}
	if int(c.Kind) < len(kindNames) {
		w.Kind = kindNames[c.Kind]
	}
	switch {
	case c.Kind == Account:
		w.Delta, w.Balance = &c.Delta, &c.Balance
	case c.Kind != Text || c.Deleted:
	case utf8.Valid(c.Data):
		w.Text = new(string(c.Data))
	default:
		w.Base64 = c.Data
	}
	return w
}

// String returns the line that HISTORY and txbus watch print. It is safe for a terminal.
func (c Change) String() string { return c.wire().String() }

// MarshalJSON is part of json.Marshaler.
func (c Change) MarshalJSON() ([]byte, error) { return json.Marshal(c.wire()) }

// UnmarshalJSON is part of json.Unmarshaler.
func (c *Change) UnmarshalJSON(data []byte) error {
	var wire [1]changes.Change
	if err := json.Unmarshal(data, &wire[0]); err != nil {
		return err
	}
	*c = changesOf(wire[:])[0]
	return nil
}

// History returns a page of an account's statement, newest first, and where the next begins, or "". It has every commit that was
// acknowledged before the call. It reads a snapshot, so it holds up no writer. See [History] for the arguments and errors.
func (c *Client) History(ctx context.Context, key, before string, limit int) (page []Change, next string, err error) {
	result, err := c.Run(ctx, Whole{ReadOnly: true, Ops: []Op{History(key, before, limit)}})
	if err != nil {
		return nil, "", err
	}
	return result.Values[0].Changes, result.Values[0].Next, nil
}

// Position is where a snapshot stands in a branch's changes. To follow the branch, watch it from Next on, and put what each
// change says of its key in place of what the snapshot has.
type Position struct {
	// Next is the first change that the snapshot lacks. It is zero if the branch keeps no history.
	Next uint64
	// Ahead is the later changes that the snapshot has already, which is rare. Whoever adds up deltas must pass over them.
	Ahead []uint64
}

// positionOf carries a Position in a Value, which has no fields for one: Next in Sum, and the numbers of Ahead in Changes.
func positionOf(v *bus.Value) Value {
	position := Value{Sum: v.NextChange(), Data: strconv.AppendInt(nil, v.NextChange(), 10)}
	for run := range v.ChangesAhead() {
		for i := range min(run.Count, 4*bus.MaxOps) {
			position.Changes = append(position.Changes, Change{Seq: uint64(run.First + i)})
		}
	}
	return position
}

// Position tells where a read-only transaction's snapshot stands in the changes of a branch.
func (tx *Tx) Position(ctx context.Context, branch string) (Position, error) {
	v, err := tx.one(ctx, newPrefixOp(bus.Position, branch, "", 0))
	position := Position{Next: uint64(v.Sum)}
	for i := range v.Changes {
		position.Ahead = append(position.Ahead, v.Changes[i].Seq)
	}
	return position, err
}
