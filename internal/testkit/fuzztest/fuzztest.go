// Package fuzztest has the checks that the fuzz targets share. Only tests may import it, and it imports nothing of this module.
package fuzztest

import (
	"runtime"
	"testing"
)

const (
	// A byte of input can stand for a struct, in a list that has grown by doubling.
	bytesPerByte = 400
	slackBytes   = 256 << 10
)

// Proportionate calls parse, and fails if it allocates out of proportion to its input.
func Proportionate(t *testing.T, input []byte, parse func()) {
	t.Helper()
	var used uint64
	// The count covers the whole process, so an excess must repeat to be the parser's.
	for range 3 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		parse()
		runtime.ReadMemStats(&after)
		used = after.TotalAlloc - before.TotalAlloc
		if used <= slackBytes+bytesPerByte*uint64(len(input)) {
			return
		}
	}
	t.Fatalf("%d bytes of input made it allocate %d", len(input), used)
}
