package bus

import (
	"math"
	"strconv"
)

// Verb is what an operation does.
type Verb uint8

// The verbs. Their numbers are stored, in the digests and results of idempotency keys.
const (
	Deposit      Verb = iota + 1 // add Amount, and create the account if need be
	Withdraw                     // subtract Amount
	Balance                      // read an account
	Set                          // write Text
	Get                          // read a text value or an account
	Delete                       // remove a text value, if it is there
	Lookup                       // as Get, but a missing key is an answer and not a failure
	Expect                       // fail unless Get would give Text, and the key is of Kind if that is set
	ExpectAbsent                 // fail unless the key is missing
	Once                         // as OnceAt, on every branch, and with no result
	Scan                         // read up to Limit keys (0: all) that start with Name and follow Text
	Create                       // open an account with Amount, and fail if the key exists
	Sum                          // add up the accounts that start with Name
	ScanReverse                  // as Scan, downwards: the keys come before Text, unless that is empty
	ScanOnce                     // in a snapshot: read a page of the idempotency records whose hash starts with Name, from the cursor Text on
	KeepOnce                     // restore a row of ScanOnce, to be kept for TTL; fail if its key exists
	Open                         // open an account at zero with a Floor, and fail if the key exists
	Credit                       // add Amount to an account that exists
	Close                        // remove an account that is at zero and has no holds
	Hold                         // set Amount aside on an account, under the new name Text
	Capture                      // withdraw Amount of a hold from its account, and remove the hold
	Release                      // remove a hold
	Available                    // read an account's balance less its holds
	Expire                       // remove a text value or a hold, TTL after the commit
	OnceAt                       // reserve the idempotency key Name, and keep the transaction's result with it; Text is a digest of the request
	Census                       // count the accounts that start with Name, and have a floor or a hold
	Publish                      // send the event Text on the subject Name, if the transaction commits
	Memo                         // keep Text with the transaction's changes
	History                      // read an account's last Limit changes (0: 20) from before the cursor Text
	Position                     // in a snapshot: read which of the branch's changes it includes
	ScanEvents                   // in a snapshot: read a page of the events that are not in their stream yet, from the cursor Text on
	KeepEvent                    // restore a row of ScanEvents: as Publish, but the event has its ID already
	Renumber                     // number the branch's changes from FirstChange on, or from the time in microseconds if that is more
	Restore                      // the transaction is part of a restore, whose changes will take about ChangeBytes more; with 0 it makes none
	Load                         // the transaction is a bulk load of unrelated accounts, so its changes name no counterparties
)

// verbs is the table that drives the parser, JSON, help, completion, limits, locking and the text of a message. It has a row for
// every byte, so that no verb from the bus can be out of range.
var verbs = [math.MaxUint8 + 1]VerbSpec{
	Deposit: {Name: "DEPOSIT", JSON: "deposit", Argument: ArgAmount, Lock: LockEscrow, Counterparty: true,
		Example: "A.foo 10", Help: "add to an account, creating it if need be"},
	Withdraw: {Name: "WITHDRAW", JSON: "withdraw", Argument: ArgAmount, Lock: LockEscrow, Counterparty: true,
		Example: "A.foo 10", Help: "take from an account"},
	// Scripts in the original command language put a number after BALANCE's key.
	Balance: {Name: "BALANCE", JSON: "balance", Argument: ArgIgnoredNumber, Lock: LockShared, Result: ResultValue,
		Example: "A.foo", Help: "read an account"},
	Set: {Name: "SET", JSON: "set", Argument: ArgText, Lock: LockExclusive,
		Example: "A.x some text", Help: "write a text value"},
	Get: {Name: "GET", JSON: "get", Lock: LockShared, Result: ResultValue, BareNotFound: true,
		Example: "A.x", Help: "read a text value or an account"},
	Delete: {Name: "DELETE", JSON: "delete", Lock: LockExclusive,
		Example: "A.x", Help: "remove a text value"},
	Lookup:       {Name: "LOOKUP", JSON: "lookup", Lock: LockShared, Result: ResultValue},
	Expect:       {Name: "EXPECT", JSON: "if_equal", Argument: ArgExpected, Lock: LockShared},
	ExpectAbsent: {Name: "EXPECT-ABSENT", JSON: "if_absent", Lock: LockShared},
	Once:         {Name: "ONCE", Target: TargetIdempotencyKey, Lock: LockExclusive},
	Scan: {Name: "SCAN", JSON: "scan", Target: TargetPrefix, Lock: LockShared, Result: ResultPage,
		Example: "A.prefix", Help: "list the keys that start so; SCAN A. lists a whole branch"},
	Create: {Name: "CREATE", JSON: "create", Argument: ArgBalance, Lock: LockExclusive, Counterparty: true},
	Sum: {Name: "SUM", JSON: "sum", Target: TargetPrefix, Lock: LockShared, Result: ResultValue,
		Example: "A.prefix", Help: "add up the accounts that start so"},
	ScanReverse: {Name: "SCAN-REVERSE", Target: TargetPrefix, Lock: LockShared, Result: ResultPage,
		Example: "A.prefix", Help: "list the keys that start so, from the last to the first"},
	ScanOnce: {Name: "SCAN-ONCE", Target: TargetPrefix, Lock: SnapshotOnly, Result: ResultPage},
	KeepOnce: {Name: "KEEP-ONCE", Target: TargetIdempotencyKey, Argument: ArgKeptRecord, Lock: LockExclusive},
	Open: {Name: "OPEN", JSON: "open", Argument: ArgFloor, Lock: LockExclusive, Counterparty: true,
		Example: "A.foo FLOOR -500", Help: "create an account at zero; its floor is 0 unless given, and may be NONE"},
	Credit: {Name: "CREDIT", JSON: "credit", Argument: ArgAmount, Lock: LockEscrow, Counterparty: true,
		Example: "A.foo 10", Help: "add to an account that exists"},
	Close: {Name: "CLOSE", JSON: "close", Lock: LockExclusive, Counterparty: true,
		Example: "A.foo", Help: "remove an account that is at zero, with no holds"},
	Hold: {Name: "HOLD", JSON: "hold", Argument: ArgAmountAs, Lock: LockEscrow, Counterparty: true,
		Example: "A.foo 30 AS auth", Help: "set money aside, under the new key A.auth"},
	Capture: {Name: "CAPTURE", JSON: "capture", Argument: ArgAmount, Lock: LockExclusive, Counterparty: true,
		Example: "A.auth 25", Help: "withdraw up to what a hold has, and free the rest"},
	Release: {Name: "RELEASE", JSON: "release", Lock: LockExclusive,
		Example: "A.auth", Help: "free all of a hold"},
	Available: {Name: "AVAILABLE", JSON: "available", Lock: LockShared, Result: ResultValue,
		Example: "A.foo", Help: "read an account's balance less its holds"},
	Expire: {Name: "EXPIRE", JSON: "expire", Argument: ArgTTL, Lock: LockExclusive,
		Example: "A.x 15m", Help: "delete a text value, or release a hold, that long after the commit"},
	OnceAt: {Name: "ONCE-AT", Target: TargetIdempotencyKey, Lock: LockExclusive},
	Census: {Name: "CENSUS", Target: TargetPrefix, Lock: LockShared, Result: ResultValue},
	Publish: {Name: "PUBLISH", JSON: "publish", Target: TargetSubject, Argument: ArgEvent, Lock: AtCommit,
		Example: "order.paid 17", Help: "send an event on txbus.events.order.paid, if and only if this commits"},
	Memo: {Name: "MEMO", Target: TargetTransaction, Argument: ArgMemo, Lock: LockNone,
		Example: "some text", Help: "keep a remark with this transaction's history"},
	History: {Name: "HISTORY", JSON: "history", Argument: ArgPaging, Lock: LockShared, Result: ResultEntries,
		Example: "A.foo 20", Help: "list an account's last changes, newest first; BEFORE and a change's number may follow"},
	Position: {Name: "POSITION", JSON: "position", Target: TargetFeed, Lock: SnapshotOnly, Result: ResultValue,
		Example: "A.", Help: "after BEGIN READ ONLY: the number of the branch's first change that the snapshot lacks"},
	ScanEvents: {Name: "SCAN-EVENTS", Target: TargetFeed, Lock: SnapshotOnly, Result: ResultPage},
	KeepEvent:  {Name: "KEEP-EVENT", Target: TargetSubject, Argument: ArgEvent, Lock: AtCommit},
	Renumber:   {Name: "RENUMBER", Target: TargetFeed, Argument: ArgFirstChange, Lock: AtCommit},
	Restore:    {Name: "RESTORE", Target: TargetFeed, Argument: ArgChangeBytes, Lock: LockNone},
	Load:       {Name: "LOAD", Target: TargetFeed, Lock: LockNone},
}

func (v Verb) String() string {
	if name := v.Spec().Name; name != "" {
		return name
	}
	return "#" + strconv.Itoa(int(v))
}

// Writes reports whether the verb has an effect that only a commit makes.
func (v Verb) Writes() bool { return v.Spec().Lock > LockShared }

// Reserves reports whether the verb reserves its transaction's idempotency key.
func (v Verb) Reserves() bool { return v == Once || v == OnceAt }

// Reads reports whether the verb yields a Value.
func (v Verb) Reads() bool { return v.Spec().Result != ResultNone }
