package sim

import (
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// fixture is what every episode works with: the cluster, one of its branches, a client, and the steps that many episodes take.
// A step that does not come about fails the seed.
type fixture struct {
	*World
	settings  *settings
	cluster   *cluster
	recording *recording
	purged    [2]bool // by node.Stream: a fault has made it lose its messages

	branch string
	client *Client
	caller *Caller
	feed   *feedReader
}

func newFixture(c *cluster, r *recording, purged [2]bool) *fixture {
	f := &fixture{World: c.World, settings: c.settings, cluster: c, recording: r, purged: purged}
	f.branch = pick(f.World, f.settings.workload.Branches...)
	f.caller = f.StartCaller(&Host{Name: "hand"})
	f.feed = &feedReader{World: f.World, branch: f.branch, caller: f.caller, commit: f.commit}
	f.newClient()
	return f
}

// keepsAllChanges reports whether the seed has changes, and none of its settings or faults has left a gap in them.
func (f *fixture) keepsAllChanges() bool {
	return f.settings.workload.History > 0 && !f.settings.standbysLackHistory && !f.purged[node.Changes]
}

// slots returns those of the branch.
func (f *fixture) slots() []*slot { return f.cluster.slotsOf(f.branch) }

func (f *fixture) newClient() { f.client = f.StartClient(&Host{Name: "guest"}, false) }

// otherBranch returns another branch than the episode's, if there is one.
func (f *fixture) otherBranch() string {
	all := f.settings.workload.Branches
	return all[(slices.Index(all, f.branch)+1)%len(all)]
}

func (f *fixture) op(verb bus.Verb, name string, amount int64) bus.Op {
	return bus.Op{Verb: verb, Branch: f.branch, Name: name}.WithNumber(amount)
}

// try runs a whole transaction once.
func (f *fixture) try(ops ...bus.Op) *Txn {
	return blockingClient{f.client, f.recording}.run(bus.EndCommit, settleTime, ops...)
}

// commit retries a whole transaction until it commits, and returns what it has read.
func (f *fixture) commit(ops ...bus.Op) []bus.Value {
	client := blockingClient{f.client, f.recording}
	if t := client.mustCommit(settleTime, ops...); t != nil {
		return t.Values
	}
	return nil
}

// open begins a transaction, and returns once its operations are done.
func (f *fixture) open(ops ...bus.Op) *Txn {
	t := f.client.Begin(0)
	t.Submit(bus.EndOpen, ops...)
	f.await("a request ends", func() bool { return !t.Busy() })
	if t.Ended() {
		f.Failf("nothing is in the way of %s", t)
	}
	return t
}

// readSnapshot runs a read-only transaction once.
func (f *fixture) readSnapshot(ops ...bus.Op) *Txn {
	t := f.client.Begin(0)
	t.ReadSnapshot(true)
	t.Submit(bus.EndCommit, ops...)
	f.await("a snapshot ends", t.Ended)
	return t
}

// publish commits events on the branch.
func (f *fixture) publish(payloads ...string) {
	ops := []bus.Op{f.op(bus.Lookup, "none", 0)}
	for _, payload := range payloads {
		ops = append(ops, bus.Op{Verb: bus.Publish, Name: "episode", Text: "\n" + payload})
	}
	f.commit(ops...)
}

// storedEvents returns the messages that have ever been stored of an event.
func (f *fixture) storedEvents(payload string) []StoredMessage {
	return slices.DeleteFunc(slices.Clone(f.JetStream.Shared[node.Events].Ever), func(m StoredMessage) bool { return string(m.Data) != payload })
}

func (f *fixture) awaitEvent(payload string) {
	f.await("the event "+payload+" is stored", func() bool { return len(f.storedEvents(payload)) > 0 })
}

// await runs the world until done reports true. What describes that condition, for the failure's message.
func (f *fixture) await(what string, done func() bool) { awaitOnBranch(f.World, f.branch, what, done) }

func awaitOnBranch(w *World, branch, what string, done func() bool) {
	for deadline := w.now + settleTime; w.err == nil && !done(); w.RunFor(50 * time.Millisecond) {
		if w.now > deadline {
			w.Failf("on branch %s, it does not come about that %s", branch, what)
		}
	}
}

// ask returns the answer to a request.
func (f *fixture) ask(subject, text string) (answer string) {
	f.caller.Ask(subject, text, func(text string) { answer = text })
	if !f.RunUntil(settleTime, func() bool { return answer != "" }) {
		f.Failf("%s does not answer %q", subject, text)
	}
	return answer
}

// say sends a branch a line, and expects a part of its answer.
func (f *fixture) say(branch, line, part string) {
	f.expect(line, f.ask(subjects.Ops(branch), line), part)
}

// expect fails the seed unless a text has a part.
func (f *fixture) expect(what, text, part string) {
	if !strings.Contains(text, part) {
		f.Failf("%s gives %q, which lacks %q", what, text, part)
	}
}

// expectKeysKept fails the seed if any key has another value after do than before.
func (f *fixture) expectKeysKept(do func()) {
	before := f.commit(f.cluster.audit().Ops...)
	do()
	if after := f.commit(f.cluster.audit().Ops...); !reflect.DeepEqual(before, after) {
		f.Failf("the keys were %v, and now are %v", before, after)
	}
}

// owner waits until just one process owns the branch, takes work, and has the best rank, so that no handover is due.
func (f *fixture) owner() *slot {
	slots := f.slots()
	owner := slots[0]
	f.await("it has one owner", func() bool {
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
func (f *fixture) crashBranch() {
	for _, sl := range f.slots() {
		sl.Crash()
	}
}

// restartBranch crashes all the branch's processes, and starts them again.
func (f *fixture) restartBranch() {
	f.crashBranch()
	for _, sl := range f.slots() {
		f.cluster.launch(sl)
	}
}

// branchConfig returns the settings of one more process for the branch.
func (f *fixture) branchConfig() branch.Config {
	cfg := f.slots()[0].cfg
	cfg.Sole = false
	return cfg
}

// awaitEnd fails the seed unless a process stops, and for this reason.
func (f *fixture) awaitEnd(s *unsupervised, why string) {
	f.await(s.Name+" stops", func() bool { return !s.Alive() })
	f.expect("the end of "+s.Name, s.why, why)
}

// unsupervised is a process that nobody restarts.
type unsupervised struct {
	*Process
	why string // the error that it has stopped with
}

func unsupervise(p *Process) *unsupervised {
	s := &unsupervised{Process: p}
	p.OnExit = func(err error) {
		if err != nil {
			s.why = err.Error()
		}
	}
	return s
}

func (s *unsupervised) owns() bool {
	r := s.Report(false)
	return r.IsOwner()
}
