package executor

import "github.com/txbus/txbus/bus"

// Progress is how far a call has taken an operation. The zero value is none of these.
type Progress uint8

// An operation that is Done or Failed must not be performed again, and any other must. Only Done has had its effect.
const (
	Done    Progress = iota + 1
	Failed           // with its own answer
	Waiting          // until what it awaits is there
	Yielded          // until there is a new budget
)

// Result is what has come of a call to perform an operation. W is what one may have to wait for.
type Result[W any] struct {
	Progress Progress
	Awaited  W            // if it is Waiting
	Failure  *bus.Failure // if it has Failed
}

// Ends returns the result of an operation that has failed, or with nil of one that is done.
func Ends[W any](f *bus.Failure) Result[W] {
	if f != nil {
		return Result[W]{Progress: Failed, Failure: f}
	}
	return Result[W]{Progress: Done}
}

// Awaits returns the result of an operation that must wait.
func Awaits[W any](awaited W) Result[W] { return Result[W]{Progress: Waiting, Awaited: awaited} }

// Yields returns the result of an operation that has found the budget used up.
func Yields[W any]() Result[W] { return Result[W]{Progress: Yielded} }
