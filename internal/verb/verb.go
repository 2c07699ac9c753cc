// Package verb gives the rest of the module the table of verbs. The rows stand in bus/verbs.go, beside the verbs'
// numbers. They are kept here because whatever bus exports is a promise, and the table is none.
//
// It imports nothing of this module.
package verb

import "math"

// Spec describes one verb, for all but the books and the checker's model, which say what it does.
type Spec struct {
	Name     string
	JSON     string // its "op", or "" if JSON has none for it
	Target   Target
	Argument Argument
	Lock     Lock
	Result   Result

	// Example is what may follow the name on a line, and Help what that does. A verb without them is not in the command
	// language.
	Example, Help string
	// BareNotFound leaves the ABORTED out of the reply for a missing key.
	BareNotFound bool
	// Party makes its key one of the transaction's accounts, as the changes of the others name them.
	Party bool
}

// Target is what an operation's Name names.
type Target uint8

// The targets.
const (
	Key            Target = iota // an account, a text value or a hold
	Prefix                       // the keys that start so; it may be empty
	IdempotencyKey               // apart from the key of that name
	Subject                      // of an event. Its operation need name no branch
	Transaction                  // there is no Name, and no branch
	Feed                         // a branch's changes; there is no Name
)

// Argument is what an operation takes after its Name.
type Argument uint8

// The arguments.
const (
	NoArgument    Argument = iota
	Amount                 // Amount, above zero
	Balance                // Amount, which may be zero
	Text                   // Text, which on a line is all the rest of it
	IgnoredNumber          // nothing, though a line may have a number here
	Floor                  // Amount, which is zero or less
	AmountAs               // Amount, above zero; and Text, the name of a second key, which is locked exclusively
	Duration               // Amount, in nanoseconds, above zero
	Event                  // Text: lines of headers, an empty line, and the payload
	Remark                 // Text, which is short and UTF-8
	Paging                 // Amount, the most entries or zero; and Text, where they end
	Expected               // Text, a value or a number in decimal; and Amount, the kind of key that it must be of, or zero for any
)

// Lock is how an operation locks its Target.
type Lock uint8

// The locks. Those after Shared are for verbs that write.
const (
	NoLock    Lock = iota // none would cover it, so only a snapshot has the verb
	Free                  // it needs none, and changes nothing by itself
	Shared                // or exclusive, for an operation that is ForUpdate
	Escrow                // where the change commutes with the others that are pending; otherwise exclusive
	Exclusive             // always
	Carried               // it needs none, and takes effect with the commit
)

// Result is what an operation gives if it succeeds.
type Result uint8

// The results.
const (
	NoResult Result = iota
	Value           // of its key
	Page            // of keys and their values
	Entries         // of an account's history
)

// table has a place for any byte, so that no verb from the bus can be out of range.
var table [math.MaxUint8 + 1]Spec

// Define sets the table, which is indexed by the verbs' numbers. Only package bus calls it, as it is initialized.
func Define(rows []Spec) { copy(table[:], rows) }

// Of returns a bus.Verb's row, which must not be changed. That of an unknown verb is zero.
func Of[V ~uint8](v V) *Spec { return &table[v] }

// All returns the known bus.Verbs, in order.
func All[V ~uint8]() (verbs []V) {
	for v := range table {
		if table[v].Name != "" {
			verbs = append(verbs, V(v))
		}
	}
	return verbs
}

// Size is about how many bytes an operation takes in a message, besides its branch's name.
func Size(name, text string) int { return 16 + len(name) + len(text) }
