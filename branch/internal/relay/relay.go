// Package relay is what a branch's events and its changes have in common on their way from the log to a stream: what they need of the
// branch's owner, and a backlog that is tried again until it is stored.
//
// Two words serve outbox and feed alike. A put is a publish to a stream, on condition that a given message is the last before it. A
// stray message is one that txbus has not written, since anybody may publish on a stream's subjects.
//
// It imports bus, node, pack, record and threshold.
package relay

import (
	"log/slog"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// Owner is the branch's owner, for one term. No callback that it is given is called after the term has ended.
type Owner interface {
	Now() node.Now
	// Write adds a record to the log, if there is one.
	Write(*record.Record)
	// Sync calls done once all records so far are durable. It is also a read barrier: it shows that this process is still the owner.
	Sync(done func())
	// Eventually calls done once all records so far are durable, and does not hurry the log.
	Eventually(done func())
	// Ask makes a request to a stream.
	Ask(request node.StreamRequest, done func(*node.StreamResult))
	// MessageBytes returns the most that one message of a stream may hold, so that it can be read back too.
	MessageBytes() int
}

// Branch is the owner, and what is known of the branch before its log is replayed.
type Branch struct {
	Owner
	Name       string
	Subjects   bus.Subjects
	Durable    bool
	Port       *node.Port
	Logger     *slog.Logger
	Thresholds threshold.Set
}

// Record returns a record whose Data is an array: a number that says which part of the state it holds, and the fields that fill writes.
func Record(kind record.Kind, part uint8, fields int, fill func(*pack.Writer)) *record.Record {
	w := pack.NewWriter()
	w.Array(1 + fields)
	w.Byte(part)
	fill(w)
	return &record.Record{Kind: kind, Data: string(w.Data())}
}
