package sim

import (
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

// episode is something rare that befalls one branch of a seed, once its history has been checked. It would hardly come about by
// chance, or a history could not judge it. So it has checks of its own, on whatever state and thresholds the seed has.
type episode struct {
	*scenario
	branch string
	client *Client
	caller *Caller
	// The stream has dropped the branch's changes up to dropped. Forked tells that a clock has gone back with its log.
	dropped uint64
	forked  bool
}

// episodes returns those that the seed's cluster can have.
func (e *episode) episodes() []func() {
	all := []func(){e.byHand, e.abandonByHand, e.backUp, e.awaitBranches, e.expireUnderLock, e.restoreClaimedKey, e.publishUnderKey, e.payAmongRanges, e.restoreSlowly}
	feed := e.workload.History > 0 && !e.relays.fickle && !e.relays.purged[node.Changes] && !e.shrunk("feed.memoryBytes")
	if feed {
		all = append(all, e.watchFromAnywhere)
	}
	if !e.durable {
		return append(all, e.serveTwice)
	}
	all = append(all, e.robLog, e.damageLog, e.replaceLog, e.serveFromElsewhere, e.startWithoutLog, e.stopInHandover, e.loseEvents, e.lagEvents, e.keepSentEvent, e.expireInFullLog, e.startCold)
	all = append(all, e.limitEvents, e.strayEvents)
	if feed {
		all = append(all, e.restoreLog, e.readAcrossOwners, e.passOverStrays, e.loseChanges, e.shrinkMessages)
	}
	return all
}

// playEpisode plays one, in a seed that has lost nothing and has room.
func (s *scenario) playEpisode() {
	cramped := s.Disk.Limits != Limits{} || s.Disk.Narrow != 0 || s.keyMemory != 0 || s.relays.backlog != 0 || s.snapshotAge != 0 || s.snapshotMemory != 0
	if cramped || len(s.losses.latest) > 0 || s.Chance(0.3) {
		return
	}
	for _, sl := range s.slots {
		s.revive(sl)
	}
	s.inEpisode = true
	e := &episode{scenario: s, branch: pick(s.World, s.workload.Branches...), caller: s.StartCaller(&Host{Name: "hand"})}
	e.newClient()
	e.Note(e.branch, "has an episode")
	pick(s.World, e.episodes()...)()
}

func (e *episode) newClient() { e.client = e.StartClient(&Host{Name: "guest"}, false) }

// another returns another branch than the episode's, if there is one.
func (e *episode) another() string {
	all := e.workload.Branches
	return all[(slices.Index(all, e.branch)+1)%len(all)]
}

func (e *episode) op(verb bus.Verb, name string, amount int64) bus.Op {
	return bus.Op{Verb: verb, Branch: e.branch, Name: name}.WithNumber(amount)
}

// commit returns what the transaction has read.
func (e *episode) commit(ops ...bus.Op) []bus.Value {
	if t := e.insist(e.client, history.Plan{Ops: ops}, settleTime); t != nil {
		return t.Values
	}
	return nil
}

// await fails the seed unless something comes about.
func (e *episode) await(what string, done func() bool) {
	for deadline := e.now + settleTime; e.err == nil && !done(); e.RunFor(50 * time.Millisecond) {
		if e.now > deadline {
			e.Failf("on branch %s, it does not come about that %s", e.branch, what)
		}
	}
}

// ask returns the answer to a request.
func (e *episode) ask(subject, text string) (answer string) {
	e.caller.Ask(subject, text, func(text string) { answer = text })
	if !e.RunUntil(settleTime, func() bool { return answer != "" }) {
		e.Failf("%s does not answer %q", subject, text)
	}
	return answer
}

// expect fails the seed unless a text has a part.
func (e *episode) expect(what, text, part string) {
	if !strings.Contains(text, part) {
		e.Failf("%s gives %q, which lacks %q", what, text, part)
	}
}

// keepsKeys fails the seed if the keys are not as they were, after something has been done.
func (e *episode) keepsKeys(do func()) {
	before := e.commit(e.audit().Ops...)
	do()
	if after := e.commit(e.audit().Ops...); !reflect.DeepEqual(before, after) {
		e.Failf("the keys were %v, and now are %v", before, after)
	}
}

// owner returns the branch's slot once it has just one that serves, and no better one that is about to.
func (e *episode) owner() *slot {
	slots := e.losses.slotsOf(e.branch)
	owner := slots[0]
	e.await("it has one owner", func() bool {
		owners := slices.DeleteFunc(slices.Clone(slots), func(sl *slot) bool {
			r := sl.Report(false)
			return !r.IsOwner()
		})
		if len(owners) == 1 {
			owner = owners[0]
		}
		return len(owners) == 1 && owner.cfg.Rank == 0 && owner.Report(false).Trouble == ""
	})
	return owner
}

// crashBranch ends all the branch's processes.
func (e *episode) crashBranch() {
	for _, sl := range e.losses.slotsOf(e.branch) {
		sl.Crash()
	}
}

// restartBranch crashes all the branch's processes, and starts them again.
func (e *episode) restartBranch() {
	e.crashBranch()
	for _, sl := range e.losses.slotsOf(e.branch) {
		e.launch(sl)
	}
}

// stray is a process that nobody restarts, with why it has ended.
type stray struct {
	*Process
	why string
}

func strayOf(p *Process) *stray {
	s := &stray{Process: p}
	p.OnExit = func(err error) {
		if err != nil {
			s.why = err.Error()
		}
	}
	return s
}

// config returns the settings of one more process for the branch.
func (e *episode) config() branch.Config {
	cfg := e.losses.slotsOf(e.branch)[0].cfg
	cfg.Sole = false
	return cfg
}

// awaitEnd fails the seed unless a process stops, and for this reason.
func (e *episode) awaitEnd(s *stray, why string) {
	e.await(s.Name+" stops", func() bool { return !s.Alive() })
	e.expect("the end of "+s.Name, s.why, why)
}

func (s *stray) owns() bool {
	r := s.Report(false)
	return r.IsOwner()
}
