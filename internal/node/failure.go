package node

import "github.com/txbus/txbus/bus"

// Unavailable returns the failure for a branch that cannot serve, in the same words whichever node reports it.
func Unavailable(branch, why string) *bus.Failure {
	return &bus.Failure{Cause: bus.Unavailable, Branch: branch, Detail: "branch " + branch + ": " + why}
}

// Handover is Unavailable for a branch whose next owner will serve another try.
func Handover(branch, why string) *bus.Failure {
	f := Unavailable(branch, why)
	f.Handover = true
	return f
}

// NotHeard is why a coordinator cannot use a branch that it knows to exist, but has never heard from.
const NotHeard = "it has not answered"

// OneKind is the rule that a mix of durable and in-memory branches breaks.
const OneKind = "a cluster is all durable or all in memory"

// SelfCheck is why a branch refuses a transaction whose changes are not those that its operations ask for.
const SelfCheck = "it has failed its self-check"

// NotOpen is a node's answer to an operator who aborts a transaction that it does not have. ByOperator is the reason that the
// client of an aborted one is given.
const (
	NotOpen    = "NOT OPEN"
	ByOperator = "an operator aborted it"
)
