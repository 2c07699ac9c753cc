//go:build amd64 || arm64

package prefetch

import "unsafe"

// hint issues a prefetch instruction for each 64 bytes. It is in assembly, since Go does not expose that instruction.
//
//go:noescape
func hint(p unsafe.Pointer, size uintptr)
