package branch

import (
	"cmp"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// onBeat answers a heartbeat. It returns the peer if that has made progress, or nil. Mark is the log's, here and below.
func (all *peers) onBeat(from string, m *bus.Message, logIndex uint64) (progressed *peer) {
	if len(m.Nodes) != 1 {
		all.port.Malformed++
		return nil
	}
	c, n := all.get(from), &m.Nodes[0]
	c.silent, c.started = 0, n.Started
	if n.Policy != all.cfg.Deadlock {
		n.Branch = from
		_, stop := node.Disagree(&all.env, all.now, &all.self, n, c.warned)
		all.err = cmp.Or(stop, all.err)
		c.warned = true
	} else {
		all.connect(c)
	}
	all.sendStatus(c.control, c.link, logIndex)
	if m.Progress == nil || m.Seq <= c.beat {
		return nil
	}
	c.beat, c.progress = m.Seq, *m.Progress
	return c
}

func (all *peers) sendStatus(to string, link, logIndex uint64) {
	self := all.self
	self.Link, self.LogIndex, self.Trouble, self.Stage = link, logIndex, all.trouble, all.stage
	all.statusSeq++
	all.port.Send(to, &bus.Message{
		Kind: bus.KindStatus, Seq: all.statusSeq, Nodes: []bus.Node{self}, Tokens: all.roster, History: all.history,
	})
}

// announce asks every coordinator for a heartbeat.
func (all *peers) announce(logIndex uint64) { all.sendStatus(all.subjects.BranchBeats(), 0, logIndex) }

// reviewTrouble tells the coordinators at once when the branch stops or resumes taking work.
func (all *peers) reviewTrouble(logIndex uint64) {
	trouble := cmp.Or(all.closing, all.logTrouble(), all.info.Hazard)
	var stage bus.Stage
	if all.moving {
		stage = bus.Moving
	}
	if trouble == all.trouble && stage == all.stage {
		return
	}
	switch {
	case trouble == "":
		all.env.Logger.Warn("commits resume", "branch", all.cfg.Name)
	case all.closing == "" && all.trouble == "":
		all.env.Logger.Error("commits stop", "branch", all.cfg.Name, "cause", trouble)
	}
	all.trouble, all.stage = trouble, stage
	for _, c := range all.linked() {
		all.sendStatus(c.control, c.link, logIndex)
	}
}

// refusal returns the failure of new work while the branch has trouble.
func (all *peers) refusal() *bus.Failure {
	f := all.unavailable(all.trouble)
	f.Handover = all.stage == bus.Moving
	return f
}
