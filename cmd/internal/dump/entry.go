package dump

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/script"
)

// Entry is one key. It is a text value if Text is not nil, a hold if HeldOn is not empty, and otherwise an account.
type Entry struct {
	Key     string
	Balance int64 // or a hold's amount
	Floor   int64
	Text    []byte
	HeldOn  string
	// ExpiresIn is zero for a key that never expires.
	ExpiresIn time.Duration
	Place     // in the file that it was read from
}

var errOnlyAccounts = errors.New("only an account has a floor")

func (e *Entry) setExpiry(text string) (err error) {
	e.ExpiresIn, err = script.ParseDuration(text)
	return err
}

// IsHold reports whether the entry can be created only after its account.
func (e *Entry) IsHold() bool { return e.HeldOn != "" }

func (e *Entry) isAccount() bool { return e.Text == nil && !e.IsHold() }

// AppendOps appends the operations that create the key. They fail with client.ErrCondition if it exists.
func (e *Entry) AppendOps(ops []client.Op) []client.Op {
	switch {
	case e.IsHold():
		ops = append(ops, client.Hold(e.HeldOn, e.Balance, e.Key))
	case e.Text != nil:
		ops = append(ops, client.IfAbsent(e.Key), client.Set(e.Key, e.Text))
	case e.Floor == 0:
		return append(ops, client.Create(e.Key, e.Balance))
	default:
		return e.appendBalance(append(ops, client.OpenAccount(e.Key, e.Floor)))
	}
	if e.ExpiresIn != 0 {
		ops = append(ops, client.Expire(e.Key, e.ExpiresIn))
	}
	return ops
}

func (e *Entry) appendBalance(ops []client.Op) []client.Op {
	switch {
	case e.Balance == math.MinInt64: // no one amount is as large
		return append(ops, client.Withdraw(e.Key, math.MaxInt64), client.Withdraw(e.Key, 1))
	case e.Balance < 0:
		return append(ops, client.Withdraw(e.Key, -e.Balance))
	case e.Balance > 0:
		return append(ops, client.Credit(e.Key, e.Balance))
	}
	return ops
}

// is reports whether a key has the entry's value. The time that it has left does not count.
func (e *Entry) is(v *client.Value) bool {
	switch {
	case (e.ExpiresIn == 0) != (v.ExpiresIn == 0):
		return false
	case e.IsHold():
		return v.Kind == client.Held && v.Held == e.Balance && v.HeldOn == e.HeldOn
	case e.Text != nil:
		return v.Kind == client.Text && bytes.Equal(v.Data, e.Text)
	}
	return v.Kind == client.Account && v.Balance == e.Balance && v.Floor == e.Floor
}

// hash feeds the entry to the hash that names an import. It must go on writing the same for the same entry, or a run would not find
// the batches of an earlier version's.
func (e *Entry) hash(h io.Writer) {
	_, _ = fmt.Fprintf(h, "%s %d %t %d %s\n", e.Key, e.Balance, e.Text == nil, len(e.Text), e.Text)
	if e.Floor != 0 || e.IsHold() || e.ExpiresIn != 0 {
		_, _ = fmt.Fprintf(h, " %d %s %d\n", e.Floor, e.HeldOn, e.ExpiresIn)
	}
}

// checkFunds returns why the entries could not all commit, or nil.
func checkFunds(entries []Entry) error {
	held := map[string]int64{}
	for i := range entries {
		switch e := &entries[i]; {
		case !e.IsHold():
		case e.Balance <= 0 || held[e.HeldOn] > math.MaxInt64-e.Balance:
			return fmt.Errorf("%s: a hold must be positive, and an account's holds together fit 64 bits", e.Place)
		case !strings.HasPrefix(e.HeldOn, e.Key[:strings.Index(e.Key, ".")+1]):
			return fmt.Errorf("%s: the hold %s is on another branch than its account, %s", e.Place, e.Key, e.HeldOn)
		default:
			held[e.HeldOn] += e.Balance
		}
	}
	for i := range entries {
		switch e := &entries[i]; {
		case !e.isAccount():
		case e.Balance < 0 && e.Floor == 0:
			return fmt.Errorf("%s: bad balance %d: it must not be negative, unless the account has a floor as low, or none", e.Place, e.Balance)
		case e.Balance < e.Floor+held[e.Key]:
			return fmt.Errorf("%s: the balance of %s, less its holds of %d, is below its floor", e.Place, e.Key, held[e.Key])
		default:
			delete(held, e.Key)
		}
	}
	for i := range entries {
		if e := &entries[i]; held[e.HeldOn] != 0 {
			return fmt.Errorf("%s: the hold %s is on %s, which is no account of this file", e.Place, e.Key, e.HeldOn)
		}
	}
	return nil
}
