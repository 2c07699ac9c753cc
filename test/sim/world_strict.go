package sim

import (
	"testing"

	"github.com/txbus/txbus/internal/invariant"
)

// CheckInvariants has each branch that starts during a test check its holds, escrow and locks after every step, and panic if they
// disagree. The setting is the process's, so the test must not be parallel.
func CheckInvariants(t *testing.T) {
	invariant.SetStrict(true)
	t.Cleanup(func() { invariant.SetStrict(false) })
}
