package node

import "github.com/txbus/txbus/bus"

// Unavailable returns the failure for a branch that cannot serve, in the same words whichever node reports it.
func Unavailable(branch, why string) *bus.Failure {
	return &bus.Failure{Cause: bus.Unavailable, Branch: branch, Detail: "branch " + branch + ": " + why}
}
