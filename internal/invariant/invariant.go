// Package invariant stops a process whose own state is no longer what its code relies on. To go on could acknowledge a wrong
// result, while a stop loses nothing that is in a log: a standby, or the next start, replays that.
//
// It is for faults in txbus. What a peer, a client or a damaged log can bring about is an error, and is handled.
//
// It imports nothing of txbus.
package invariant

// Check panics unless an invariant holds. Rule states it, as in "only a vote can commit".
func Check(holds bool, rule string) {
	if !holds {
		Broken(rule)
	}
}

// Broken panics. It is for code that an invariant keeps from being reached.
func Broken(rule string) {
	panic("txbus has a fault, and stops: a broken invariant: " + rule)
}
