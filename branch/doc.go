// Package branch runs one branch: the participant that owns a set of keys, their locks, the
// tentative writes of open transactions, its votes, and its log.
//
// Start is all that a program needs. Behind it is a state machine with no goroutine, clock or I/O of
// its own; docs/concurrency.md and docs/commit.md explain what it does.
//
// Its parts lie below it: what operations do to keys in internal/books, what snapshots read in internal/cuts, and the log
// in internal/record, journal and stream.
//
// Of this module's public packages it imports only bus.
package branch
