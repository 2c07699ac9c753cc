package sim

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus"
)

// sender is a client without a session, which runs one transaction after another. It picks a protocol for each. Those write and read
// the text themselves, as a user would, and share no code with the nodes.
type sender struct {
	*clientEnv
	text     *textWhole
	branches *textBranches
	json     *jsonWhole
	working  bool
}

func newSender(env *clientEnv, caller *Caller, losses *losses, monitor *monitor, operator *operator) *sender {
	s := &sender{clientEnv: env}
	r := &requester{clientEnv: env, caller: caller, done: s.startNext}
	s.text = &textWhole{requester: r, operator: operator}
	s.branches = &textBranches{requester: r, losses: losses, monitor: monitor}
	s.json = &jsonWhole{r}
	return s
}

func (s *sender) busy() bool { return s.working }

func (s *sender) resume() {
	if !s.working {
		s.working = true
		s.After(s.pace.thinkTime(), s.next)
	}
}

// startNext is called when a transaction is over.
func (s *sender) startNext() {
	s.working = false
	s.resume()
}

func (s *sender) next() {
	if s.pace.left == 0 {
		s.working = false
		return
	}
	s.pace.left--
	plan := s.settings.workload.Next(s.Rand)
	if !s.settings.workload.Ordered && s.Chance(0.3) {
		if s.Chance(0.4) {
			s.json.runBatch(plan)
		} else {
			s.json.run(plan)
		}
		return
	}
	begin, ops := asCommands(plan.Ops)
	size := 0
	for i := range ops {
		size += len(lineOf(&ops[i], true)) + 1
	}
	switch {
	case size > s.MaxPayload-100 || len(ops) == 0 || begin.Once != "" && !slices.ContainsFunc(ops, hasBranch):
		s.startNext()
	case begin.Once != "" || plan.ReadOnly || !hasBranch(ops[0]) || s.Chance(0.4) || slices.ContainsFunc(ops, func(op bus.Op) bool { return op.Verb.Spec().Target == bus.TargetPrefix }):
		s.text.run(&begin, ops, plan)
	default:
		for i := range ops[1:] {
			ops[i+1].Branch = cmp.Or(ops[i+1].Branch, ops[i].Branch)
		}
		s.branches.run(ops, plan.Commit)
	}
}

func hasBranch(op bus.Op) bool { return op.Branch != "" }
