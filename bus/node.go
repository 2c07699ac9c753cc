package bus

import (
	"fmt"
	"slices"

	"github.com/txbus/txbus/bus/safe"
)

// Policy is how a cluster deals with deadlock. All its nodes must agree.
type Policy uint8

// The policies. Their numbers are part of the wire format.
const (
	WoundWait Policy = iota // an older transaction aborts a younger one in its way
	Detect                  // a detector finds cycles of waits, and aborts one transaction of each
)

var policyNames = []string{"wound-wait", "detect"}

func (p Policy) String() string { return nameOf(policyNames, uint8(p)) }

// MarshalText returns "wound-wait" or "detect".
func (p Policy) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText accepts "wound-wait" or "detect".
func (p *Policy) UnmarshalText(text []byte) error {
	i := slices.Index(policyNames, string(text))
	if i < 0 {
		return fmt.Errorf("unknown deadlock policy %s: use wound-wait or detect", safe.Brief(string(text)))
	}
	*p = Policy(i)
	return nil
}

// Role is the part that a process plays.
type Role uint8

// The roles. Their numbers are part of the wire format.
const (
	Coordinator Role = iota
	Owner            // serves a branch
	Starting         // has just started, and asks whether the branch has an owner
	Standby          // waits for the owner to fall silent
	Loading          // reads the branch's log, in order to own it
	Loaded           // has read the log, and asks an owner with a higher Rank to hand over
	Leaving          // has stopped serving the branch, for good
)

var roleNames = []string{"coordinator", "owner", "claiming", "standby", "loading", "loaded", "leaving"}

func (r Role) String() string { return nameOf(roleNames, uint8(r)) }

// Stage is a node's progress in a handover. Zero means that it has no part in one.
type Stage uint8

// The stages. Their numbers are part of the wire format.
const (
	Cold      Stage = iota + 1 // a standby has no copy of the branch
	Following                  // it is building a copy from the log, or has fallen behind
	CaughtUp                   // it could take over at once
	Moving                     // an owner or a coordinator is handing over and takes no new work, or a process is taking over from such an owner
)

var stageNames = []string{"", "cold", "following", "caught up", "moving"}

func (s Stage) String() string { return nameOf(stageNames, uint8(s)) }

// FencingToken ties a transaction to one owner of a branch, and to one link: the numbered connection between that owner and the
// coordinator. The transaction can prepare nowhere else. So a new owner, or one that has closed the link, refuses it for good
// without keeping any record of the refusal.
type FencingToken struct {
	Branch   string
	Epoch    uint64 // the number of the owner's term
	Link     uint64 // the number of the link
	LogIndex uint64 // a position in the branch's log from before the transaction could vote
	Log      uint64 // the identity of that log, within which Epoch and LogIndex count; zero in memory, or if not known
}

// Node describes a coordinator, or a process that serves a branch or stands by for it.
type Node struct {
	FencingToken // of a coordinator, only its Name
	Role         Role
	Policy       Policy
	Durable      bool
	Started      int64  // Unix nanoseconds
	Instance     uint64 // tells the processes of one branch apart
	Rank         uint64 // of a branch's process: the lowest rank is preferred as the owner
	Trouble      string // why the branch cannot serve; empty if it can
	Via          string // in a view: another coordinator that can reach this branch, if the sender cannot
	Stage        Stage
	Process      string // in a coordinator's heartbeat: its host and pid
}

// CoordinatorNamed returns the Node of a coordinator.
func CoordinatorNamed(name string) Node {
	return Node{FencingToken: FencingToken{Branch: name}, Role: Coordinator}
}

// Name returns the name of the node's branch, or of the coordinator. The two share the field Branch.
func (n *Node) Name() string { return n.Branch }

// BranchesReached is how many branches a coordinator can use, in its heartbeat. It shares the field Rank.
func (n *Node) BranchesReached() uint64 { return n.Rank }

// SetBranchesReached sets BranchesReached.
func (n *Node) SetBranchesReached(count uint64) { n.Rank = count }

// Progress tells which of a sender's numbered transactions have finished for good: all up to High
// but those in Open. It lets the receiver drop what it remembers of them, and still ignore a late
// message.
type Progress struct {
	High uint64
	Open []Span // ascending
}

// Span is the numbers from First to Last, inclusive.
type Span struct{ First, Last uint64 }

// Keep records n as unfinished. Calls must come in ascending order.
func (p *Progress) Keep(n uint64) {
	if last := len(p.Open) - 1; last >= 0 && p.Open[last].Last+1 == n {
		p.Open[last].Last = n
		return
	}
	p.Open = append(p.Open, Span{n, n})
}

// Finished reports whether transaction n has finished.
func (p *Progress) Finished(n uint64) bool {
	if n > p.High {
		return false
	}
	// This is asked for every transaction at every heartbeat, and slices.BinarySearchFunc would make a call for each step.
	spans := p.Open
	for len(spans) > 0 {
		switch half := len(spans) / 2; {
		case spans[half].Last < n:
			spans = spans[half+1:]
		case spans[half].First > n:
			spans = spans[:half]
		default:
			return false
		}
	}
	return true
}
