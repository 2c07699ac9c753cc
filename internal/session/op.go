package session

import "github.com/txbus/txbus/bus"

// Op is an operation as the Go API carries it: its wire form, or why it has none. Package client defines its Op as
// this type. So a program of this module can hand over an operation that it has parsed by a conversion, and the API
// exports nothing for that.
type Op struct {
	wire bus.Op
	err  error
}

// NewOp returns an operation, which is malformed if err is not nil.
func NewOp(wire bus.Op, err error) Op { return Op{wire, err} }

// OpOf returns a well-formed operation.
func OpOf(wire bus.Op) Op { return Op{wire: wire} }

// Wire returns what NewOp was given.
func (o Op) Wire() (bus.Op, error) { return o.wire, o.err }
