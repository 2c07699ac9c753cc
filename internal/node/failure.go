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

// NotHeard is the trouble of a branch that a coordinator knows to exist, and has never heard from.
const NotHeard = "it has not answered"

// OneKind is the rule that a mix of branches breaks.
const OneKind = "a cluster is all durable or all in memory"
