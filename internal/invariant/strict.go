package invariant

import "sync/atomic"

// linkedStrict is not empty in the programs that tests build, which set it with the linker's -X.
var linkedStrict string

var strict atomic.Bool

// Strict reports whether a branch checks its holds, escrow and locks against each other after every step. That is too slow for
// production, so only the simulator and the test clusters ask for it.
func Strict() bool { return linkedStrict != "" || strict.Load() }

// SetStrict holds for the nodes that start from now on.
func SetStrict(on bool) { strict.Store(on) }
