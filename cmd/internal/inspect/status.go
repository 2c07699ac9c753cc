// Package inspect surveys the nodes and judges their reports, for `txbus status`, `locks`, `top`, `abort` and `forget`, the live page,
// and `nats micro`. It talks to the nodes and the register over NATS, and does not import client.
package inspect

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/nodesurvey"
)

// quietTime is how long to listen for one more node, if none is known to be missing.
const quietTime = 250 * time.Millisecond

// Node is a node's report, with its rates since an earlier one.
type Node struct {
	nodereport.Report
	CommitsPerSecond float64 `json:"commits_per_second"`
	AbortsPerSecond  float64 `json:"aborts_per_second"`
}

func (n *Node) aborts() (total uint64) {
	for _, count := range n.Aborts {
		total += count
	}
	return total
}

// Status is the whole cluster.
type Status struct {
	// Unowned has the branches for which no owner has answered, and whose locks are therefore unknown.
	Unowned []string `json:"-"`

	Healthy  bool     `json:"healthy"`
	Problems []string `json:"problems"`
	Warnings []string `json:"warnings"`
	Nodes    []Node   `json:"nodes"`
}

// Survey asks every node. With an earlier Status, which may be nil, it works out their rates.
func Survey(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, locks bool, earlier *Status) (*Status, error) {
	reports, err := nodesurvey.Reports(ctx, conn, subjects, locks, patience)
	if err != nil {
		return nil, err
	}
	s := &Status{Nodes: make([]Node, len(reports)), Unowned: unowned(reports, branchesOf)}
	for i := range reports {
		s.Nodes[i].Report = reports[i]
		if earlier != nil {
			s.Nodes[i].measure(earlier.Nodes)
		}
	}
	// Branches come before coordinators, and an owner before its standbys.
	group, rank := map[string]int{bus.Coordinator.String(): 1}, map[string]int{bus.Owner.String(): -1}
	slices.SortFunc(s.Nodes, func(a, b Node) int {
		return cmp.Or(cmp.Compare(group[a.Role], group[b.Role]), cmp.Compare(a.Name, b.Name), cmp.Compare(rank[a.Role], rank[b.Role]), cmp.Compare(a.Process, b.Process))
	})
	s.judge()
	return s, nil
}

// patience returns how long a survey waits for more reports: longer if a node that is expected has not answered, since it may be busy
// or far away.
func patience(reports []nodereport.Report) time.Duration {
	coordinated := slices.ContainsFunc(reports, func(r nodereport.Report) bool { return r.IsCoordinator() })
	if !coordinated || len(unowned(reports, func(r *nodereport.Report) []string { return r.Up })) > 0 {
		return node.PatienceTime
	}
	return quietTime
}

// unowned returns the branches that some report names, and whose owner has not reported, in order.
func unowned(reports []nodereport.Report, named func(*nodereport.Report) []string) []string {
	names := map[string]bool{}
	for i := range reports {
		for _, name := range named(&reports[i]) {
			names[name] = true
		}
	}
	for i := range reports {
		if reports[i].IsOwner() {
			delete(names, reports[i].Name)
		}
	}
	return slices.Sorted(maps.Keys(names))
}

// branchesOf returns the branches that a node knows of.
func branchesOf(r *nodereport.Report) []string {
	if !r.IsCoordinator() {
		return append([]string{r.Name}, r.Roster...)
	}
	return slices.Concat(r.Up, r.Down)
}

func (n *Node) measure(earlier []Node) {
	for i := range earlier {
		if e := &earlier[i]; e.Name == n.Name && e.Process == n.Process && e.Epoch == n.Epoch && e.Uptime < n.Uptime && e.Commits <= n.Commits {
			seconds := (n.Uptime - e.Uptime).Seconds()
			n.CommitsPerSecond, n.AbortsPerSecond = float64(n.Commits-e.Commits)/seconds, float64(n.aborts()-e.aborts())/seconds
		}
	}
}

// Unsure reports whether some node has yet to find out how it is.
func (s *Status) Unsure() bool {
	return slices.ContainsFunc(s.Nodes, func(n Node) bool { return n.Unsure })
}

// Lock is one transaction's hold on a key, or its wait for it.
type Lock struct {
	Key string `json:"key"`
	nodereport.LockRequestReport
}

// Locks lists the holders and waiters of a Status that was surveyed with them, and tells whether any were left out.
func (s *Status) Locks() (locks []Lock, truncated bool) {
	locks = []Lock{}
	for i := range s.Nodes {
		n := &s.Nodes[i]
		truncated = truncated || n.Truncated
		for _, l := range n.Locks {
			for _, party := range slices.Concat(l.Holders, l.Waiters) {
				locks = append(locks, Lock{Key: n.Name + "." + l.Name, LockRequestReport: party})
			}
		}
	}
	return locks, truncated
}
