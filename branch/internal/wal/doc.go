// Package wal is the protocol of a branch's write-ahead log, as part of the branch's machine: it asks for appends and reads, and is
// told their results. A Loader replays a log and takes it over. A Writer then appends to it, with group commit, checkpoints and
// trimming. Records are opaque bytes here.
//
// An entry is one message of the log's stream. A batch is the records that become durable together, in one or more entries. A stray is
// a message in the stream that is no entry. The leader is that of the stream, in JetStream; a replica or a mirror may answer a read
// in its place, with stale data.
//
// It imports formats, node and threshold.
package wal
