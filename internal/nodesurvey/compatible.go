package nodesurvey

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// answerTime is how long the other nodes get to answer a starting node, once one has.
const answerTime = 200 * time.Millisecond

// Comparison compares a starting node with a running one of the same protocol version. It reports that they are compatible, or why they
// cannot be in one cluster, or neither if the other's report says nothing either way.
type Comparison func(other *nodereport.Report) (compatible bool, conflict error)

// CheckCompatible asks the running nodes for their reports, before the caller has done anything that they would notice. It fails if
// one conflicts with the caller and none is compatible. Nodes that are silent, or start at the same time, go unnoticed.
func CheckCompatible(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, check Comparison) (conflict error) {
	requester, err := natsreq.New(conn)
	if err != nil {
		return err
	}
	defer requester.Close()
	listening, stop := context.WithCancel(ctx)
	defer stop()
	timer := time.AfterFunc(node.Never, stop)
	defer timer.Stop()
	accept := func(msg *nats.Msg) bool {
		other, version, ok := nodereport.DecodeReport(msg.Data)
		if !ok {
			return false
		}
		timer.Reset(answerTime)
		compatible, why := false, versionError(&other, version)
		if version == bus.Version {
			compatible, why = check(&other)
		}
		if conflict == nil {
			conflict = why
		}
		return compatible
	}
	// Nobody listens on the second subject, since no branch's name starts with a dash.
	err = requester.Anybody(listening, natsreq.Request{Subject: subjects.Inspect()}, subjects.BranchControl("-"), answerTime, accept)
	if err == nil || errors.Is(err, natsreq.ErrDeaf) {
		return err
	}
	if conflict != nil {
		return conflict
	}
	return context.Cause(ctx)
}
