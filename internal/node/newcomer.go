package node

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/natsreq"
)

// greetTime is how long the other nodes get to answer a newcomer, once one has.
const greetTime = 200 * time.Millisecond

// Judge tells a newcomer what to make of a running node of its own protocol version: that they are alike, or why they cannot be in one cluster, or neither.
type Judge func(other *Report) (alike bool, conflict error)

// CheckNewcomer asks the running nodes for their reports, before the caller has done anything that they would notice. It fails if
// there is a conflict with one, and none is like the caller. Nodes that are silent, or start at the same time, go unnoticed.
func CheckNewcomer(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, judge Judge) (conflict error) {
	asker, err := natsreq.New(conn)
	if err != nil {
		return err
	}
	defer asker.Close()
	listening, stop := context.WithCancel(ctx)
	defer stop()
	timer := time.AfterFunc(Never, stop)
	defer timer.Stop()
	accept := func(msg *nats.Msg) bool {
		other, ok := readReport(msg.Data)
		if !ok {
			return false
		}
		timer.Reset(greetTime)
		alike, why := false, errors.New(other.mismatch())
		if other.Protocol == bus.Version {
			alike, why = judge(&other.Report)
		}
		if conflict == nil {
			conflict = why
		}
		return alike
	}
	// No branch is named with a dash.
	err = asker.Anybody(listening, natsreq.Request{Subject: subjects.Inspect()}, subjects.BranchControl("-"), greetTime, accept)
	if err == nil || errors.Is(err, natsreq.ErrDeaf) {
		return err
	}
	if conflict != nil {
		return conflict
	}
	return context.Cause(ctx)
}
