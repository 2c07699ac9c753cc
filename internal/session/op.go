package session

import "github.com/txbus/txbus/bus"

// Op is an operation as the Go API carries it: its wire form, or the error that it has none for. Package client defines its Op as
// this type, so that a program of this module can convert an operation that it has parsed to a client.Op, without the public API
// exporting a way to do so.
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
