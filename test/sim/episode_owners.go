package sim

import (
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/internal/node"
)

// The episodes about who owns a branch, and with which log.

// startSecondOwner starts more processes for a branch in memory. They must stop, and leave the first its keys.
func startSecondOwner(f *fixture) {
	f.expectKeysKept(func() {
		f.expect("the owner", f.ask(subjects.BranchControl(f.branch), "OWNER?"), "OWNER")
		var others []*unsupervised
		for _, name := range []string{"second", "third", "fourth"} {
			others = append(others, unsupervise(f.StartBranch(&Host{Name: name}, f.branchConfig())))
		}
		f.After(f.Between(0, 100*time.Microsecond), others[2].Stop)
		for _, s := range others[:2] {
			f.awaitEnd(s, "is already being served")
		}
	})
}

// startInAnotherJetStream starts a process in another JetStream. It must not stand by, and if it has made a log of its own while it was
// cut off, nobody can tell which is right.
func startInAnotherJetStream(f *fixture) {
	host, cfg := &Host{Name: "elsewhere"}, f.branchConfig()
	cfg.History, cfg.EventsAge = 0, 0
	start := func() *unsupervised {
		return unsupervise(f.Start(host, foreignPrefix+f.branch, func(env node.Env) (node.Machine, error) { return branch.NewMachine(cfg, env) }))
	}
	f.JetStream.log(foreignPrefix + f.branch).identity = 1
	owner := f.owner()
	if f.Chance(0.5) {
		f.expectKeysKept(func() { f.awaitEnd(start(), "in another JetStream") })
		return
	}
	f.Net.Partition(host, nil, 3*time.Second)
	owners := []*unsupervised{unsupervise(owner.Process), start()}
	for _, sl := range f.cluster.slots {
		if sl != owner {
			sl.Crash() // they would have to choose
		}
	}
	f.await("one of two owners stops", func() bool { return !owners[0].Alive() || !owners[1].Alive() })
	f.expect("their end", owners[0].why+owners[1].why, "it is served from two logs")
}

// replaceLog has another process make the log anew, while it is cut off from the owner. The owner must stop.
func replaceLog(f *fixture) {
	owner, host := f.owner(), &Host{Name: "usurper"}
	for _, sl := range f.cluster.slots {
		if sl != owner {
			sl.Crash()
		}
	}
	former := unsupervise(owner.Process)
	f.Net.Partition(host, nil, 2*settleTime)
	f.JetStream.Wipe(f.branch)
	f.StartBranch(host, f.branchConfig())
	f.awaitEnd(former, "gone")
}

// loseLogStart removes entries from the start of a log. Its owner must write a checkpoint in their place.
func loseLogStart(f *fixture) {
	f.expectKeysKept(func() {
		f.owner()
		for range min(1+f.Rand.IntN(3), len(f.JetStream.Log(f.branch))-1) {
			f.JetStream.LoseStart(f.branch)
		}
		f.RunFor(15 * time.Second) // an idle owner checks its log every 5 s
		f.restartBranch()
	})
}

// damageLog corrupts the log of a branch that is down. It must not start, unless it has all its keys.
func damageLog(f *fixture) {
	f.expectKeysKept(func() {
		f.owner()
		f.crashBranch()
		f.RunFor(time.Second) // for the requests on their way
		repair := f.JetStream.Save(f.branch)
		f.JetStream.Corrupt(f.branch)
		next := unsupervise(f.StartBranch(&Host{Name: "next"}, f.branchConfig()))
		f.await("the next process starts or stops", func() bool { return !next.Alive() || next.owns() })
		if !next.Alive() {
			f.expect("its end", next.why, "the log is damaged")
			repair()
			f.restartBranch()
		}
	})
}

// startWithoutLog starts two processes while neither can read the log. The one of the better rank must have the branch in the end.
func startWithoutLog(f *fixture) {
	f.expectKeysKept(func() {
		f.crashBranch()
		var both [2]*unsupervised
		for rank, name := range []string{"better", "worse"} {
			host, cfg := &Host{Name: name}, f.branchConfig()
			cfg.Rank = rank
			f.JetStream.Outage(host, 16*time.Second+f.Between(0, time.Second))
			both[rank] = unsupervise(f.StartBranch(host, cfg))
		}
		f.await("the better process owns it alone", func() bool { return both[0].owns() && !both[1].owns() })
	})
}

// stopInHandover stops an owner that is giving way to a process of a better rank, or whose only standby is silent.
func stopInHandover(f *fixture) {
	f.expectKeysKept(func() {
		f.crashBranch()
		cfg := f.branchConfig()
		cfg.Rank = 1
		owner := unsupervise(f.StartBranch(&Host{Name: "worse"}, cfg))
		f.await("the worse process owns it", owner.owns)
		silent := f.Chance(0.5)
		if !silent {
			cfg.Rank = 0
			// Its answer waits for the log, so the owner cannot leave at once.
			f.JetStream.Outage(owner.Host, time.Second)
			f.caller.Ask(subjects.Ops(f.branch), "t GET none", func(string) {})
		}
		successor := unsupervise(f.StartBranch(&Host{Name: "successor"}, cfg))
		if silent {
			f.RunFor(time.Second)
			successor.Pause(2500 * time.Millisecond)
			f.RunFor(1800 * time.Millisecond)
		} else {
			f.RunUntil(time.Second, func() bool { return owner.Report(false).Trouble != "" })
		}
		owner.Stop()
		f.await("the successor owns it alone", func() bool { return successor.owns() && !owner.Alive() })
		if owner.why != "" {
			f.Failf("the owner has stopped with an error: %s", owner.why)
		}
	})
}
