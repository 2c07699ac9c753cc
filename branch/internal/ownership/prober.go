package ownership

import (
	"time"

	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// probeInterval is how often a standby asks whether the owner's process is still there.
const probeInterval = node.Tick / 2

// prober notices a dead owner sooner than its missing heartbeats would. It sends a PRESENCE to a subject that only the owner's
// process has, so that NATS says "no responders" once that has gone. See node.NoRespondersHint.
type prober struct {
	proc    *process.Process
	subject string // this process's own, where the answers come

	timer    node.Timer
	answered uint64 // the instance of an owner that has answered a probe, so that its absence means something
	hint     node.NoRespondersHint
}

func newProber(proc *process.Process) prober {
	return prober{proc: proc, subject: proc.Subjects.Process(proc.Name, proc.Self.Instance)}
}

// probe sends a probe if one is due, and returns when to call it again.
func (p *prober) probe(owner *bus.Node, presence func() *bus.Message) time.Duration {
	now := p.proc.Now
	if p.timer.Due(now, probeInterval) || p.hint.ProbeDue(now) {
		p.proc.Port.RequestFor(p.subject, p.proc.Subjects.Process(p.proc.Name, owner.Instance), presence())
	}
	return min(p.timer.At, p.hint.Wake(now))
}

func (p *prober) onAnswer(n *bus.Node) {
	if n.Role == bus.Owner {
		p.answered = n.Instance
	}
}

// showsGone takes a "no responders", and reports whether the owner now counts as gone.
func (p *prober) showsGone(owner *bus.Node, reply string) bool {
	return reply == p.subject && owner.Instance == p.answered && p.hint.Record(p.proc.Now, p.proc.Patience)
}
