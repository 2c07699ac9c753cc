package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/internal/node"
)

// The episodes about who owns a branch, and with which log.

// serveTwice starts more processes for a branch in memory. They must stop, and leave the first its keys.
func (e *episode) serveTwice() {
	e.keepsKeys(func() {
		e.expect("the owner", e.ask(subjects.BranchControl(e.branch), "OWNER?"), "OWNER")
		var others []*stray
		for _, name := range []string{"second", "third", "fourth"} {
			others = append(others, strayOf(e.StartBranch(&Host{Name: name}, e.config())))
		}
		e.After(e.Between(0, 100*time.Microsecond), others[2].Stop)
		for _, s := range others[:2] {
			e.awaitEnd(s, "is already being served")
		}
	})
}

// serveFromElsewhere starts a process in another JetStream. It must not stand by, and if it has made a log of its own while it was
// cut off, nobody can tell which is right.
func (e *episode) serveFromElsewhere() {
	host, cfg := &Host{Name: "elsewhere"}, e.config()
	cfg.History, cfg.EventsAge = 0, 0
	start := func() *stray {
		return strayOf(e.Start(host, elsewhere+e.branch, func(env node.Env) (node.Machine, error) { return branch.NewMachine(cfg, env) }))
	}
	e.Disk.stream(elsewhere + e.branch).log = 1
	owner := e.owner()
	if e.Chance(0.5) {
		e.keepsKeys(func() { e.awaitEnd(start(), "in another JetStream") })
		return
	}
	e.Net.Part(host, nil, 3*time.Second)
	twins := []*stray{strayOf(owner.Process), start()}
	for _, sl := range e.slots {
		if sl != owner {
			sl.Crash() // they would have to choose
		}
	}
	e.await("one of two owners stops", func() bool { return !twins[0].Alive() || !twins[1].Alive() })
	e.expect("their end", twins[0].why+twins[1].why, "it is served from two logs")
}

// replaceLog has another process make the log anew, out of its owner's hearing. The owner must stop.
func (e *episode) replaceLog() {
	owner, host := e.owner(), &Host{Name: "usurper"}
	for _, sl := range e.slots {
		if sl != owner {
			sl.Crash()
		}
	}
	former := strayOf(owner.Process)
	e.Net.Part(host, nil, 2*settleTime)
	e.Disk.Wipe(e.branch)
	e.StartBranch(host, e.config())
	e.awaitEnd(former, "gone")
}

// robLog removes entries from the start of a log. Its owner must make up for them.
func (e *episode) robLog() {
	e.keepsKeys(func() {
		e.owner()
		for range min(1+e.Rand.IntN(3), len(e.Disk.Log(e.branch))-1) {
			e.Disk.LoseStart(e.branch)
		}
		e.RunFor(15 * time.Second) // an idle owner looks every 5 s
		e.restartBranch()
	})
}

// damageLog spoils the log of a branch that is down. It must not start, unless it has all its keys.
func (e *episode) damageLog() {
	e.keepsKeys(func() {
		e.owner()
		e.crashBranch()
		e.RunFor(time.Second) // for the requests on their way
		mend := e.Disk.Save(e.branch)
		e.Disk.Damage(e.branch)
		next := strayOf(e.StartBranch(&Host{Name: "next"}, e.config()))
		e.await("the next process starts or stops", func() bool { return !next.Alive() || next.owns() })
		if !next.Alive() {
			e.expect("its end", next.why, "the log is damaged")
			mend()
			e.restartBranch()
		}
	})
}

// startWithoutLog starts two processes while neither can read the log. The better one must have the branch in the end.
func (e *episode) startWithoutLog() {
	e.keepsKeys(func() {
		e.crashBranch()
		var both [2]*stray
		for rank, name := range []string{"better", "worse"} {
			host, cfg := &Host{Name: name}, e.config()
			cfg.Rank = rank
			e.Disk.Outage(host, 16*time.Second+e.Between(0, time.Second))
			both[rank] = strayOf(e.StartBranch(host, cfg))
		}
		e.await("the better process owns it alone", func() bool { return both[0].owns() && !both[1].owns() })
	})
}

// stopInHandover stops an owner that is giving way to a better process, or whose only standby is silent.
func (e *episode) stopInHandover() {
	e.keepsKeys(func() {
		e.crashBranch()
		cfg := e.config()
		cfg.Rank = 1
		owner := strayOf(e.StartBranch(&Host{Name: "worse"}, cfg))
		e.await("the worse process owns it", owner.owns)
		silent := e.Chance(0.5)
		if !silent {
			cfg.Rank = 0
			// Its answer waits for the log, so the owner cannot leave at once.
			e.Disk.Outage(owner.Host, time.Second)
			e.caller.Ask(subjects.Ops(e.branch), "t GET none", func(string) {})
		}
		successor := strayOf(e.StartBranch(&Host{Name: "heir"}, cfg))
		if silent {
			e.RunFor(time.Second)
			successor.Pause(2500 * time.Millisecond)
			e.RunFor(1800 * time.Millisecond)
		} else {
			e.RunUntil(time.Second, func() bool { return owner.Report(false).Trouble != "" })
		}
		owner.Stop()
		e.await("the heir owns it alone", func() bool { return successor.owns() && !owner.Alive() })
		if owner.why != "" {
			e.Failf("the owner has stopped with an error: %s", owner.why)
		}
	})
}

// Damage spoils a branch's log: a bit of one entry, or all of it, or all the entries before it.
func (d *Disk) Damage(branch string) {
	s, random := d.stream(branch), d.world.Rand
	at := random.IntN(len(s.entries))
	switch how := random.IntN(3); {
	case how == 0 && len(s.entries[at]) > 0: // a stray may be empty
		s.entries[at] = slices.Clone(s.entries[at])
		s.entries[at][random.IntN(len(s.entries[at]))] ^= 1 << random.IntN(8)
	case how == 1:
		s.entries[at] = nil
	default:
		s.trim(uint64(at))
	}
}
