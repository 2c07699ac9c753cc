//go:build amd64 || arm64

package prefetch

import "unsafe"

// hint has one instruction for each 64 bytes. Go has no way to write that one.
//
//go:noescape
func hint(p unsafe.Pointer, size uintptr)
