package node

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
)

// Operator is the sender of the frames that the operator's commands send.
const Operator = "operator"

// A node of another version is logged once in each complaintInterval, and no more than maxComplaints such nodes are.
const complaintInterval, maxComplaints = time.Minute, 16

// VersionMismatch returns the text for a node of another protocol version than this program's.
func VersionMismatch(node string, version uint64) string {
	return fmt.Sprintf("%s has protocol version %d, and this program has version %d: all nodes and Go clients must have the same", node, version, bus.Version)
}

// VersionGuard handles the frames of other protocol versions, none of which a node may act on. The check of compatibility at the
// start keeps most such nodes from starting. One that gets past it, as when its NATS server has not joined the mesh yet, stops
// when it first hears the cluster.
type VersionGuard struct {
	env      Env
	subjects bus.Subjects
	interval Timer
	logged   []string // the nodes that have been logged in this interval
	version1 version1
}

// NewVersionGuard returns the guard for the node that has this Env.
func NewVersionGuard(env Env, subjects bus.Subjects) *VersionGuard {
	return &VersionGuard{env: env, subjects: subjects, version1: version1{env: env, subjects: subjects, decoder: bus.Decoder{Version: 1}}}
}

// FromNode handles a frame on a subject that nodes use among themselves. It returns why this node must stop, or nil: of two nodes
// that differ, the one that has just started gives way.
func (f *VersionGuard) FromNode(now Now, env *Envelope, version uint64, frame []byte) error {
	if env.From == Operator || env.From == refusalSender {
		return nil
	}
	text := VersionMismatch("node "+env.From, version)
	stopped := version == 1 && f.version1.stopNode(now, env, frame)
	if !stopped && now.Mono-f.env.Start.Mono < StartupPeriod {
		return errors.New(text)
	}
	if f.interval.Due(now, complaintInterval) {
		f.logged = nil
	}
	if len(f.logged) < maxComplaints && !slices.Contains(f.logged, env.From) {
		f.logged = append(f.logged, env.From)
		f.env.Logger.Error(text)
	}
	return nil
}

// FromClient handles a frame on a subject of a coordinator's clients. View is the VIEW that a client of its own version would get.
func (f *VersionGuard) FromClient(env *Envelope, version uint64, frame []byte, view bus.Message) {
	if version == 1 {
		f.version1.refuseClient(env, frame, view)
	}
}
