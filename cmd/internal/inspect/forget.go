package inspect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/register"
)

// forgetTime is how long the nodes get to drop a branch.
const forgetTime = 10 * time.Second

// Forgotten is what forgetting a branch has given up.
type Forgotten struct {
	Branch  string `json:"branch"`
	Durable bool   `json:"durable"`
	// InDoubt is how many transactions held locks while they waited for it.
	InDoubt int `json:"in_doubt"`
	// Stream is its log's, which is left as it is.
	Stream string `json:"stream,omitempty"`
}

// Forget removes a branch that nobody serves from the cluster's list, and has the nodes settle what waited for it. A
// log is marked in the register first, so that it can never come back and contradict them. It is safe to run again.
func Forget(ctx context.Context, conn *nats.Conn, prefix string, place jsapi.Place, branch string) (*Forgotten, error) {
	subjects, err := bus.NewSubjects(prefix)
	if err != nil {
		return nil, err
	}
	status, err := Survey(ctx, conn, subjects, true, nil)
	if err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(status.Nodes, func(n Node) bool { return n.Name == branch }); at >= 0 {
		n := &status.Nodes[at]
		return nil, fmt.Errorf("branch %s has not gone: process %s is there as %s", branch, n.Process, n.Role)
	}
	gone, err := markLogs(ctx, conn, prefix, place, branch, status)
	if err != nil {
		return nil, err
	}
	result := &Forgotten{Branch: branch, Durable: len(gone) > 0, InDoubt: status.waitingFor(branch)}
	switch {
	case result.Durable:
		result.Stream = jsapi.LogStream(prefix, branch)
	case result.InDoubt == 0 && !slices.Contains(status.Unowned, branch):
		return nil, fmt.Errorf("neither the register nor any node knows of a branch %s: see txbus status", branch)
	default:
		gone = []bus.Pin{{Branch: branch, Epoch: node.FirstMemoryEpoch}}
	}
	for deadline := time.Now().Add(forgetTime); time.Now().Before(deadline); {
		asOperator(&bus.Message{Kind: bus.KindForget, Pins: gone}, func(header nats.Header, payload []byte) {
			_ = conn.PublishMsg(&nats.Msg{Subject: subjects.CoordBeats(), Header: header, Data: payload}) // a survey shows its effect
		})
		if len(status.Nodes) == 0 {
			return result, conn.FlushTimeout(node.PatienceTime)
		}
		if status, err = Survey(ctx, conn, subjects, true, nil); err != nil {
			return nil, err
		}
		if !slices.Contains(status.Unowned, branch) && status.waitingFor(branch) == 0 {
			return result, nil
		}
	}
	return nil, fmt.Errorf("some nodes still wait for branch %s: run this again, and restart any that are of an older release", branch)
}

// markLogs marks each log that the branch is known to have had, and returns them.
func markLogs(ctx context.Context, conn *nats.Conn, prefix string, place jsapi.Place, branch string, status *Status) (gone []bus.Pin, err error) {
	api, err := jsapi.New(conn, place)
	if err != nil {
		return nil, err
	}
	defer api.Close()
	r := register.New(api, prefix)
	roster, stream, err := r.Roster(ctx)
	if err != nil {
		return nil, fmt.Errorf("cannot read the register: %w", jsapi.Explain(err))
	}
	logs, listed := status.logsOf(branch)
	member := slices.Contains(roster.Members, branch)
	if stream == nil && len(logs) > 0 || listed && !member && !slices.ContainsFunc(roster.Forgotten, func(p bus.Pin) bool { return p.Branch == branch }) {
		return nil, errors.New("branch " + branch + " is durable, but its register is out of reach: give the --js-domain of its log; " +
			"in a mesh of two, start its server on an empty directory instead")
	}
	if member {
		note, err := r.Read(ctx, branch)
		if err != nil {
			return nil, fmt.Errorf("cannot read the register: %w", jsapi.Explain(err))
		}
		logs = append(logs, note.Log)
	}
	gone = slices.DeleteFunc(roster.Forgotten, func(p bus.Pin) bool { return p.Branch != branch })
	for _, log := range logs {
		if pin := (bus.Pin{Branch: branch, Log: log}); !slices.Contains(gone, pin) {
			if err := r.Forget(ctx, pin); err != nil {
				return nil, fmt.Errorf("cannot write to the register: %w", jsapi.Explain(err))
			}
			gone = append(gone, pin)
		}
	}
	return gone, nil
}

// logsOf returns the logs that coordinators have seen a branch with, and whether some owner's register lists it.
func (s *Status) logsOf(branch string) (logs []uint64, listed bool) {
	for i := range s.Nodes {
		n := &s.Nodes[i]
		if log, err := strconv.ParseUint(n.DownLogs[branch], 16, 64); err == nil {
			logs = append(logs, log)
		}
		listed = listed || slices.Contains(n.Roster, branch)
	}
	return logs, listed
}

// waitingFor counts the transactions that are in doubt until a branch is back.
func (s *Status) waitingFor(branch string) int {
	locks, _ := s.Locks()
	txns := map[string]bool{}
	for _, l := range locks {
		if l.Missing == branch {
			txns[l.Txn] = true
		}
	}
	return len(txns)
}
