package machines

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

// inspector prints the state of the nodes and of the streams.
type inspector struct {
	t       *testing.T
	out     *output
	cluster *cluster

	eventsShown int
}

func (in *inspector) printReport(name string) {
	r := in.cluster.node(name).Report(false)
	in.out.printf("%s: open %d, remembered %d, in doubt %d, appends %d, trouble %q", name, r.Open, r.Remembered, r.InDoubt, r.Appends, r.Trouble)
}

func (in *inspector) printSnapshots() {
	var counts []string
	for _, name := range slices.Sorted(maps.Keys(in.cluster.branches)) {
		counts = append(counts, fmt.Sprint(name, " ", in.cluster.processes[name].Report(false).Snapshots))
	}
	in.out.printf("snapshots: %s", strings.Join(counts, ", "))
}

func (in *inspector) printStatus(name string) {
	r := in.cluster.node(name).Report(false)
	if f := r.Following; f != nil {
		in.out.printf("%s: %s with %d keys, caught up: %v", name, r.Role, r.Keys, f.CaughtUp)
	} else {
		in.out.printf("%s: %s", name, r.Role)
	}
	for _, problem := range r.Problems {
		in.out.printf("%s: problem: %s", name, problem)
	}
	for _, warning := range r.Warnings {
		in.out.printf("%s: warning: %s", name, warning)
	}
}

func (in *inspector) printLocks() {
	for _, name := range slices.Sorted(maps.Keys(in.cluster.starters)) {
		for _, lock := range in.cluster.processes[name].Report(true).Locks {
			line := name + "." + lock.Name + ":"
			for i, p := range slices.Concat(lock.Holders, lock.Waiters) {
				line += map[bool]string{true: " <-"}[i == len(lock.Holders)] + fmt.Sprintf(" %s (%s, %s)", p.Txn, p.Mode, p.State)
			}
			in.out.printf("%s", line)
		}
	}
}

// printTop rounds the time waited to whole steps, which leaves out the network's delays.
func (in *inspector) printTop() {
	for _, name := range slices.Sorted(maps.Keys(in.cluster.branches)) {
		for _, c := range in.cluster.processes[name].Report(true).Contended {
			in.out.printf("%s.%s: waits %d (%d now) for %v, wounds %d, refusals %d", name, c.Name, c.Waits, c.Waiting, c.Waited.Round(stepTime), c.Wounds, c.Refusals)
		}
	}
}

func (in *inspector) printEvents() {
	all := slices.Concat(in.cluster.JetStream.Shared[node.Events].Ever, in.cluster.Net.Published)
	slices.SortStableFunc(all, func(a, b sim.StoredMessage) int { return int(a.At - b.At) })
	for _, m := range all[in.eventsShown:] {
		in.out.printf("%s %s %s", m.Header.Get(safe.IDHeader), m.Subject, m.Data)
	}
	in.eventsShown = len(all)
}

func (in *inspector) printChanges(branch string) {
	all, err := in.cluster.JetStream.Changes(branch)
	if err != nil {
		in.t.Fatal(err)
	}
	for _, c := range all {
		in.out.printf("%s", &c)
	}
}
