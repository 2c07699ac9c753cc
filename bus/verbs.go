package bus

import (
	"strconv"

	"github.com/txbus/txbus/internal/verb"
)

// Verb is what an operation does.
type Verb uint8

// The verbs. Their numbers are part of the wire format.
const (
	Deposit      Verb = iota + 1 // add Amount, and create the account if need be
	Withdraw                     // subtract Amount
	Balance                      // read an account
	Set                          // write Text
	Get                          // read a text value or an account
	Delete                       // remove a text value, if it is there
	Lookup                       // as Get, but a missing key is an answer and not a failure
	Expect                       // fail unless Get would give Text
	ExpectAbsent                 // fail unless the key is missing
	Once                         // claim the idempotency key Name; Text is a digest of the operations
	Scan                         // read up to Amount keys (0: all) that start with Name and follow Text
	Create                       // open an account with Amount, and fail if the key exists
	Sum                          // add up the accounts that start with Name
	ScanReverse                  // as Scan, downwards: the keys come before Text, unless that is empty
	ScanOnce                     // in a snapshot: read a page of the idempotency keys that start with Name, from the position Text on
	KeepOnce                     // keep the idempotency key Name, with the digest Text, for Amount nanoseconds; fail if it is there
)

// The parser, help, completion, limits, locking and the text of a message all go by this table.
func init() {
	verb.Define([]verb.Spec{
		Deposit: {Name: "DEPOSIT", Argument: verb.Amount, Lock: verb.Escrow,
			Example: "A.foo 10", Help: "add to an account, creating it if need be"},
		Withdraw: {Name: "WITHDRAW", Argument: verb.Amount, Lock: verb.Escrow,
			Example: "A.foo 10", Help: "take from an account"},
		// The assignment's own examples put a number after BALANCE's key.
		Balance: {Name: "BALANCE", Argument: verb.IgnoredNumber, Lock: verb.Shared, Result: verb.Value,
			Example: "A.foo", Help: "read an account"},
		Set: {Name: "SET", Argument: verb.Text, Lock: verb.Exclusive,
			Example: "A.x some text", Help: "write a text value"},
		Get: {Name: "GET", Lock: verb.Shared, Result: verb.Value, BareNotFound: true,
			Example: "A.x", Help: "read a text value or an account"},
		Delete: {Name: "DELETE", Lock: verb.Exclusive,
			Example: "A.x", Help: "remove a text value"},
		Lookup:       {Name: "LOOKUP", Lock: verb.Shared, Result: verb.Value},
		Expect:       {Name: "EXPECT", Argument: verb.Text, Lock: verb.Shared},
		ExpectAbsent: {Name: "EXPECT-ABSENT", Lock: verb.Shared},
		Once:         {Name: "ONCE", Target: verb.IdempotencyKey, Lock: verb.Exclusive},
		Scan: {Name: "SCAN", Target: verb.Prefix, Lock: verb.Shared, Result: verb.Page,
			Example: "A.prefix", Help: "list the keys that start so; SCAN A. lists a whole branch"},
		Create: {Name: "CREATE", Argument: verb.Balance, Lock: verb.Exclusive},
		Sum: {Name: "SUM", Target: verb.Prefix, Lock: verb.Shared, Result: verb.Value,
			Example: "A.prefix", Help: "add up the accounts that start so"},
		ScanReverse: {Name: "SCAN-REVERSE", Target: verb.Prefix, Lock: verb.Shared, Result: verb.Page,
			Example: "A.prefix", Help: "list the keys that start so, from the last to the first"},
		ScanOnce: {Name: "SCAN-ONCE", Target: verb.Prefix, Lock: verb.NoLock, Result: verb.Page},
		KeepOnce: {Name: "KEEP-ONCE", Target: verb.IdempotencyKey, Argument: verb.Amount, Lock: verb.Exclusive},
	})
}

func (v Verb) String() string {
	if name := verb.Of(v).Name; name != "" {
		return name
	}
	return "#" + strconv.Itoa(int(v))
}

// Writes reports whether the verb changes its key.
func (v Verb) Writes() bool { return verb.Of(v).Lock > verb.Shared }

// Reads reports whether the verb yields a Value.
func (v Verb) Reads() bool { return verb.Of(v).Result != verb.NoResult }
