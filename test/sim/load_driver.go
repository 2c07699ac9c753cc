package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/tools/history"
)

// driver is a client with a session, as a Go program has. Each of its lanes runs one transaction after another.
type driver struct {
	*clientEnv
	host       *Host
	spread     bool
	lanes      int
	client     *Client
	open       []*Txn        // by lane; nil while it has none
	readsUntil time.Duration // until when it only reads
	idle       []int         // the lanes that found no more work
}

func (d *driver) start() {
	d.client, d.open, d.idle = d.StartClient(d.host, d.spread), make([]*Txn, d.lanes), nil
	d.client.OnExit = func(error) { d.crash() }
	for lane := range d.lanes {
		d.later(func() { d.next(lane) })
	}
}

// later calls f after the think time, unless the client dies first.
func (d *driver) later(f func()) {
	client := d.client
	d.After(d.pace.thinkTime(), func() {
		if client.Alive() {
			f()
		}
	})
}

func (d *driver) next(lane int) {
	d.open[lane] = nil
	if d.pace.left == 0 {
		d.idle = append(d.idle, lane)
		return
	}
	d.pace.left--
	plan := d.settings.workload.Next(d.Rand)
	if d.now < d.readsUntil && !d.settings.workload.Ordered {
		plan.Ops, plan.Data, plan.ReadOnly = d.settings.workload.Reads(d.Rand), nil, d.Chance(0.4)
	}
	d.run(lane, plan, 0)
}

func (d *driver) resume() {
	for _, lane := range d.idle {
		d.later(func() { d.next(lane) })
	}
	d.idle = nil
}

func (d *driver) run(lane int, plan history.Plan, age int64) {
	t := d.client.Begin(age)
	t.ReadSnapshot(plan.ReadOnly)
	d.open[lane] = t
	d.recording.add(&t.Txn, t)
	t.OnEnd = func() {
		how := stepwise
		if plan.Whole {
			how = asWhole
		}
		d.judge.check(&t.Txn, how)
		if age != 0 && t.Age() != age {
			d.Failf("a retry did not keep its age: %s", t)
		}
		d.later(func() {
			if f := t.Failure; f != nil && (f.Cause == bus.Wounded || f.Cause == bus.Deadlock || f.Handover && t.Age() != 0) && d.Chance(0.6) {
				d.run(lane, plan, t.Age())
			} else {
				d.next(lane)
			}
		})
	}
	end := bus.EndAbort
	if plan.Commit {
		end = bus.EndCommit
	}
	if !plan.Commit && plan.Whole && !plan.ReadOnly && d.Chance(0.5) {
		end = bus.EndDryRun
	}
	if d.Chance(d.settings.faults.cancel) {
		d.After(d.Between(0, 3*time.Millisecond), pick(d.World, t.Cancel, t.Cancel, t.Abandon))
	}
	if plan.Whole {
		t.Submit(end, plan.Ops...)
		return
	}
	t.Result = once.EncodeData(plan.Ops.IdempotencyKey(), plan.Data)
	rest := plan.Ops
	step := func() {
		n := min(len(rest), 1)
		if !d.settings.workload.Ordered && d.Chance(0.25) {
			n = min(len(rest), 2)
		}
		if n == 0 {
			t.Submit(end)
			return
		}
		t.Submit(bus.EndOpen, rest[:n]...)
		rest = rest[n:]
	}
	t.OnReply = func() { d.later(step) }
	if d.Chance(0.3) {
		t.Submit(bus.EndOpen)
	} else {
		step()
	}
}

func (d *driver) busy() bool {
	return slices.ContainsFunc(d.open, func(t *Txn) bool { return t != nil })
}

// crash kills the client, and starts another in its place.
func (d *driver) crash() {
	d.client.Crash()
	for _, t := range d.open {
		if t != nil {
			t.Orphan()
		}
	}
	d.After(0, d.start)
}
