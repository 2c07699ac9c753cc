// Package load floods a server that has a cap on its memory. Its tests are left out under the race detector, which would slow the
// flood to a trickle: `make test-load` runs them, as part of `make test-all`.
package load
