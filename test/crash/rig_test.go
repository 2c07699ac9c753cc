// Package crash kills, pauses and cuts off real processes around durable branches, and then checks every
// transaction by the markers that it has left (see harness.Ledger).
package crash

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus", "server", "nats-server")
	m.Run()
}

// retention is short enough to wait out, yet leaves a client time to ask how its commit ended through a coordinator
// that has still to start.
const retention = "8s"

// rig is branches A and B and a coordinator, each a process behind its own proxy.
type rig struct {
	*harness.Observer
	*harness.Ledger
	t        *testing.T
	nats     *harness.NATS
	replicas int
	a, b, c  *member
}

type member struct {
	*harness.Process
	*harness.Proxy
	args []string
}

// withReplicas runs tests with logs of one replica and of three. They share each NATS, under their own prefixes.
func withReplicas(t *testing.T, tests map[string]func(*rig)) {
	t.Helper()
	for _, replicas := range []int{1, 3} {
		t.Run(fmt.Sprint("R", replicas), func(t *testing.T) {
			t.Parallel()
			nats := harness.StartNATS(t, replicas, true, "")
			for name, test := range tests {
				t.Run(name, func(t *testing.T) {
					t.Parallel()
					r := newRig(t, nats)
					test(r)
					r.audit()
				})
			}
		})
	}
}

func newRig(t *testing.T, nats *harness.NATS) *rig {
	t.Helper()
	r := &rig{t: t, nats: nats, replicas: len(nats.Servers), Observer: harness.Observe(t, nats.URL(), harness.Prefix())}
	r.a, r.b, r.c = r.branch("A"), r.branch("B"), r.member()
	r.AwaitBranches(t, "A", "B")
	r.Ledger = harness.OpenLedger(t, r.Client, "A", "B")
	r.AwaitQuiet(t, 3) // so that a test's rules catch none of the opening's messages
	return r
}

func (r *rig) branch(name string) *member {
	return r.member(name, "--branch-only", "--durable", "--replicas", strconv.Itoa(r.replicas), "--snapshot-after", "20000")
}

// member starts `txbus serve`. With no arguments that is a coordinator.
func (r *rig) member(args ...string) *member {
	m := &member{Proxy: harness.StartProxy(r.t, r.nats.Addresses...)}
	m.args = slices.Concat([]string{"serve", "--nats", m.Address, "--prefix", r.Prefix, "--retention", retention}, args)
	r.start(m)
	return m
}

func (r *rig) start(m *member) { m.Process = harness.Start(r.t, "txbus", m.args...) }

func (r *rig) restart(m *member) {
	m.Kill()
	r.start(m)
}

// transfer starts a transfer between A and B, and returns a function that waits for its result.
func (r *rig) transfer() func() error { return r.background(r.Transfer, "A", "B") }

// interactive does the same line by line, so that the client cannot run it again by itself.
func (r *rig) interactive() func() error { return r.background(r.TransferInSteps, "A", "B") }

func (r *rig) background(transfer func(context.Context, *client.Client, string, string) error, from, to string) func() error {
	result := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(r.t.Context(), harness.Patience)
		defer cancel()
		result <- transfer(ctx, r.Client, from, to)
	}()
	return func() error { return <-result }
}

func (r *rig) commits(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Errorf("got %v, want a commit", err)
	}
}

func (r *rig) aborts(err error) {
	r.t.Helper()
	if !errors.Is(err, client.ErrAborted) {
		r.t.Errorf("got %v, want an abort", err)
	}
}

func (r *rig) audit() {
	r.t.Helper()
	r.Audit(r.t, r.Client)
	r.AwaitQuiet(r.t, 3)
}
