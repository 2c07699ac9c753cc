package bus

// VerbSpec is a verb's row in the table of verbs: its syntax, its lock and its result. What the verb does is not here, but in the
// branch's executor, and again in the checker's model.
type VerbSpec struct {
	Name     string
	JSON     string // its "op", or "" if JSON has none for it
	Target   Target
	Argument Argument
	Lock     Locking
	Result   Result

	// Example is what may follow the name on a line, and Help what that does. A verb without them is not in the command
	// language.
	Example, Help string
	// BareNotFound leaves the ABORTED out of the reply for a missing key.
	BareNotFound bool
	// Counterparty makes its key a counterparty: an account that the transaction's other changes list among their "others".
	Counterparty bool
}

// paged reports whether the verb takes a Limit.
func (s *VerbSpec) paged() bool { return s.Result == ResultPage || s.Result == ResultEntries }

// Target is what an operation's Name names.
type Target uint8

// The targets.
const (
	TargetKey            Target = iota // an account, a text value or a hold
	TargetPrefix                       // the keys that start with Name, which may be empty
	TargetIdempotencyKey               // an idempotency key; those have a namespace of their own
	TargetSubject                      // an event's subject; the operation need not name a branch
	TargetTransaction                  // there is no Name, and no branch
	TargetFeed                         // a branch's changes; there is no Name
)

// Argument is what an operation takes after its Name.
type Argument uint8

// The arguments.
const (
	ArgNone          Argument = iota
	ArgAmount                 // Amount, above zero
	ArgBalance                // Amount, which may be zero
	ArgText                   // Text, which on a line is all the rest of it
	ArgIgnoredNumber          // nothing, though a line may have a number here
	ArgFloor                  // Floor
	ArgAmountAs               // Amount, above zero; and Text, the name of a second key, which is locked exclusively
	ArgTTL                    // TTL, above zero
	ArgEvent                  // Text: lines of headers, an empty line, and the payload
	ArgMemo                   // Text, which is short and UTF-8
	ArgPaging                 // Limit; and Text, the cursor that the page starts before
	ArgExpected               // Text, a value or a number in decimal; and Kind
	ArgKeptRecord             // Text, an idempotency record; and TTL, above zero
	ArgFirstChange            // FirstChange, above zero
	ArgChangeBytes            // ChangeBytes
)

// Locking is how an operation locks its Target.
type Locking uint8

// The ways of locking. Those after LockShared are for verbs that write.
const (
	SnapshotOnly  Locking = iota // no lock could cover it, so it is allowed only in a snapshot
	LockNone                     // it needs none, and changes nothing by itself
	LockShared                   // or exclusive, for an operation that is ForUpdate
	LockEscrow                   // where the change commutes with the others that are pending; otherwise exclusive
	LockExclusive                // always
	AtCommit                     // it needs none, and takes effect with the commit
)

// Result is what an operation gives if it succeeds.
type Result uint8

// The results.
const (
	ResultNone    Result = iota
	ResultValue          // of its key
	ResultPage           // of keys and their values
	ResultEntries        // of an account's history
)

// Spec returns the verb's row in the table, which must not be changed. That of an unknown verb is zero.
func (v Verb) Spec() *VerbSpec { return &verbs[v] }

// Verbs returns the known verbs, in order.
func Verbs() (known []Verb) {
	for v := range verbs {
		if verbs[v].Name != "" {
			known = append(known, Verb(v))
		}
	}
	return known
}
