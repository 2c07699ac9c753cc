// Package process is what every part of a branch's machine shares, and what outlasts its terms as the owner: its name, its way to
// NATS and to the log, the time, and the error that stops it.
//
// It imports bus, node and wal, and holds no part of the machine.
package process

import (
	"time"

	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
)

// entryMargin leaves room in a message for JetStream's headers.
const entryMargin = 512

// Process is one process of a branch, which may own it or stand by. Make one with New.
type Process struct {
	node.Env
	Name     string // the branch's
	Durable  bool
	Patience int  // how many ticks of silence it forgives
	Strict   bool // it checks its invariants after each step: see invariant.Strict
	Subjects bus.Subjects
	// Control is where all the processes of the branch hear heartbeats and the like, off the subjects that people tap.
	Control string
	// Self is how it describes itself to other nodes. Only package ownership changes it.
	Self bus.Node
	// Device is the connection to the log, or nil in memory.
	Device *wal.Device

	// Now is the time of the step under way.
	Now node.Now
	// Err stops the process at the end of that step.
	Err error

	// SelfCheckFailures counts the transactions that it has refused because it had worked them out wrongly.
	SelfCheckFailures int
	lastStreamRequest uint64
}

// New returns a process that is starting. Of self it needs the Branch, Policy, Durable and Rank.
func New(env node.Env, subjects bus.Subjects, self bus.Node, patience time.Duration) *Process {
	self.Role, self.Started, self.Instance = bus.Starting, env.Start.Wall, env.Rand.Uint64()|1
	p := &Process{Env: env, Name: self.Branch, Durable: self.Durable, Patience: node.Ticks(patience), Subjects: subjects, Self: self, Now: env.Start}
	p.Strict = invariant.Strict()
	p.Control = subjects.BranchControl(p.Name)
	if p.Durable {
		p.Device = &wal.Device{Submit: env.Log, EntryBytes: p.MessageBytes, Thresholds: env.Thresholds}
	}
	return p
}

// Uptime returns how long the process has run.
func (p *Process) Uptime() time.Duration { return p.Now.Mono - p.Start.Mono }

// MessageBytes returns the most that a stream's message may hold. It is read back in base64, and must fit one message then too.
func (p *Process) MessageBytes() int { return (p.Port.MaxPayload() - entryMargin) / 4 * 3 }

// LogTrouble says why the log has made no progress for a while, or is empty.
func (p *Process) LogTrouble() string {
	if p.Device == nil {
		return ""
	}
	if why := p.Device.Trouble(p.Now); why != "" {
		return "its log cannot be written: " + why
	}
	return ""
}

// RequestStream sends a request to the stream of events or of changes, and returns the ID that its result will have. No two terms
// use the same ID.
func (p *Process) RequestStream(request node.StreamRequest) uint64 {
	p.lastStreamRequest++
	request.ID = p.lastStreamRequest
	p.Stream(request)
	return request.ID
}

// Failure returns a transaction's failure at this branch.
func (p *Process) Failure(cause bus.Cause, detail string) *bus.Failure {
	return &bus.Failure{Cause: cause, Branch: p.Name, Detail: detail}
}

// Unavailable returns the failure of a transaction that the branch cannot serve now.
func (p *Process) Unavailable(why string) *bus.Failure { return node.Unavailable(p.Name, why) }
