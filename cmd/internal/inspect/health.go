package inspect

import (
	"fmt"
	"slices"
	"strings"
)

// judge works out what is wrong with the cluster, and what is worth a warning.
func (s *Status) judge() {
	s.Problems, s.Warnings = []string{}, []string{}
	coordinators := 0
	for i := range s.Nodes {
		n := &s.Nodes[i]
		if n.IsCoordinator() {
			coordinators++
			s.judgeCoordinator(n)
		} else {
			s.judgeBranch(n)
		}
		if first := &s.Nodes[0]; n.Policy != first.Policy {
			s.complain("%s runs with --deadlock %s, but %s with %s", n.Name, n.Policy, first.Name, first.Policy)
		}
	}
	for _, name := range s.Unowned {
		s.complain("branch %s has no owner", name)
	}
	if len(s.Unowned) == 0 && coordinators == len(s.Nodes) {
		s.complain("no branch answers")
	}
	if coordinators == 0 {
		s.complain("no coordinator answers")
	}
	s.judgeMix()
	s.judgeSilent()
	s.Healthy = len(s.Problems) == 0
}

func (s *Status) complain(format string, args ...any) {
	s.Problems = append(s.Problems, fmt.Sprintf(format, args...))
}

// passOn takes over what a node says of itself.
func (s *Status) passOn(n *Node, who string) {
	for _, problem := range n.Problems {
		s.complain("%s: %s", who, problem)
	}
	for _, warning := range n.Warnings {
		s.Warnings = append(s.Warnings, who+": "+warning)
	}
}

func (s *Status) judgeBranch(n *Node) {
	if n.Trouble != "" {
		s.complain("branch %s: %s", n.Name, n.Trouble)
	}
	if n.InDoubt > 0 {
		s.complain("branch %s has %d transactions in doubt: see txbus locks", n.Name, n.InDoubt)
	}
	if n.KeysFull {
		s.complain("branch %s takes no new idempotency keys: its %d are at --max-key-memory", n.Name, n.IdempotencyKeys)
	}
	if n.Unsure {
		s.complain("branch %s: JetStream is slow to say how its log is", n.Name)
	}
	if f := n.Following; f != nil && !f.CaughtUp && s.owner(n.Name) != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("branch %s: its standby in process %s has not caught up: %s", n.Name, n.Process, f))
	}
	s.passOn(n, "branch "+n.Name)
	if first := s.owner(n.Name); n.IsOwner() && first != n {
		s.complain("branch %s has two owners, in processes %s and %s", n.Name, first.Process, n.Process)
	}
}

func (s *Status) judgeCoordinator(n *Node) {
	s.passOn(n, "coordinator "+n.Name)
	for _, name := range n.Down {
		if owner := s.owner(name); owner != nil && owner.Trouble == "" && owner.Policy == n.Policy && len(n.Problems) == 0 {
			s.complain("coordinator %s cannot reach branch %s", n.Name, name)
		}
	}
}

// owner returns the first node that says that it owns a branch, or nil.
func (s *Status) owner(branch string) *Node {
	for i := range s.Nodes {
		if n := &s.Nodes[i]; n.Name == branch && n.IsOwner() {
			return n
		}
	}
	return nil
}

func (s *Status) judgeMix() {
	var inMemory []string
	durable := false
	for i := range s.Nodes {
		switch n := &s.Nodes[i]; {
		case n.IsCoordinator():
			durable = durable || len(n.DownLogs) > 0
		case n.Durable:
			durable = true
		default:
			inMemory = append(inMemory, n.Name)
		}
	}
	if durable && len(inMemory) > 0 {
		s.complain("the cluster has durable branches, and %s in memory: it must be all durable or all in memory", strings.Join(slices.Compact(inMemory), ", "))
	}
}
