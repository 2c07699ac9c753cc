// Package prefetch tells the processor which memory will be needed soon. Under load a transaction's state drops out of the cache
// between any two of its messages, and fetching many at once takes little longer than fetching one.
//
// A hint changes nothing that a program can see, and any pointer will do, nil included. It imports nothing of this module.
package prefetch

import "unsafe"

// Of prefetches all of a value.
func Of[T any](p *T) { hint(unsafe.Pointer(p), unsafe.Sizeof(*p)) } //nolint:gosec // nothing is read through it

// Head prefetches the first bytes of a value.
func Head[T any](p *T) { hint(unsafe.Pointer(p), 1) } //nolint:gosec // likewise
