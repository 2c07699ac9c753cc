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

// Each node of another version is logged once in complaintInterval, for as long as it is heard, and maxComplaints of them at most.
const complaintInterval, maxComplaints = time.Minute, 16

// Mismatch returns the text for a node of another protocol version than this program's.
func Mismatch(node string, version uint64) string {
	return fmt.Sprintf("%s has protocol version %d, and this program has version %d: all nodes and Go clients must have the same", node, version, bus.Version)
}

// Foreigners is how a node deals with frames of other protocol versions, none of which reaches its machine. CheckNewcomer keeps
// most such nodes from starting. If one does, as a server of a mesh does before it has joined, it ends when it hears the cluster.
type Foreigners struct {
	env      Env
	subjects bus.Subjects
	interval Timer
	logged   []string // in this interval
	version1 version1
}

// NewForeigners returns those of the node that has this Env.
func NewForeigners(env Env, subjects bus.Subjects) *Foreigners {
	return &Foreigners{env: env, subjects: subjects, version1: version1{env: env, subjects: subjects, decoder: bus.Decoder{Version: 1}}}
}

// FromNode hears a frame on a subject of the nodes. It returns why this node must stop, or nil.
func (f *Foreigners) FromNode(now Now, env *Envelope, version uint64, frame []byte) error {
	if env.From == Operator || env.From == refuser {
		return nil
	}
	text := Mismatch("node "+env.From, version)
	dismissed := version == 1 && f.version1.dismissNode(now, env, frame)
	if !dismissed && now.Mono-f.env.Start.Mono < Youth {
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

// FromClient hears a frame on a subject of a coordinator's clients. View is what it would tell one of its own version.
func (f *Foreigners) FromClient(env *Envelope, version uint64, frame []byte, view bus.Message) {
	if version == 1 {
		f.version1.refuseClient(env, frame, view)
	}
}
