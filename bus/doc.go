// Package bus is the vocabulary that txbus speaks on NATS: subjects, messages, frames, and their
// msgpack and text forms. docs/internals/wire-protocol.md describes the same things for other languages.
//
// Programs that only run transactions want package client. This one is for tools that watch the
// bus, and for the Policy that a node is configured with.
//
// It is the lowest layer of the module, and does no I/O. It imports only the packages below it: pack, safe and threshold.
package bus
