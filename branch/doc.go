// Package branch runs one branch: the participant that owns a set of keys, their locks, the tentative writes of open
// transactions, its votes, and its log.
//
// Start is all that a program needs. Behind it is a state machine with no goroutine, clock or I/O of its own, in machine.go. That has
// two halves: internal/ownership decides whether this process owns the branch, and internal/participant runs the transactions
// while it does. docs/internals/transfer.md follows one through the packages.
//
// Of this module's public packages it imports only bus.
package branch
