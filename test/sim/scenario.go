package sim

import (
	"fmt"
	"strconv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// scenario puts the parts of one seed together. None of them points back at it.
type scenario struct {
	*World
	settings  *settings
	losses    *losses
	cluster   *cluster
	recording *recording
	load      *load
	faults    *faults
	judge     *judge
	monitor   *monitor
	streams   *streamChecker
	// inherited is the commits under an idempotency key that the logs of format 1 begin with.
	inherited [][]bus.Op
}

// newScenario draws a seed's settings, and starts its nodes.
func newScenario(w *World) *scenario {
	s := &scenario{World: w, settings: drawSettings(w), losses: newLosses(), recording: &recording{}, monitor: newMonitor(w)}
	w.OnReceive, w.JetStream.Shared[node.Events].OnPut = s.monitor.see, s.monitor.seePut
	s.cluster = &cluster{World: w, settings: s.settings, losses: s.losses}
	s.load = newLoad(w, s.settings)
	s.faults = newFaults(s.cluster, s.load, s.monitor)
	s.judge = &judge{World: w, settings: s.settings, streamFaults: s.faults.streams}
	s.streams = &streamChecker{World: w, settings: s.settings, losses: s.losses, cluster: s.cluster, recording: s.recording, faults: s.faults.streams}

	for _, name := range s.settings.workload.Branches {
		s.cluster.startBranch(name, s.inheritLog)
	}
	s.cluster.startCoordinators()
	s.addClients()
	s.faults.operator.start()
	w.OnUnflushed = sometimes(w, 0.1, func(p *Process) { p.Report(true) }) // as txbus top would
	w.Note("", "%s", s)
	return s
}

func (s *scenario) addClients() {
	w := s.World
	env := &clientEnv{World: w, settings: s.settings, pace: s.load.pace, recording: s.recording, judge: s.judge}
	for i := range pick(w, 1, 2, 2, 3) {
		d := &driver{clientEnv: env, host: s.cluster.newHost("client" + strconv.Itoa(i+1)), spread: w.Chance(0.5), lanes: pick(w, 1, 2, 3)}
		if s.settings.crowded {
			d.lanes = 3
		}
		s.load.drivers = append(s.load.drivers, d)
	}
	senders := sometimes(w, 0.4, pick(w, 1, 2, 3))
	if s.settings.workload.Ordered {
		return // the command language cannot take an exclusive lock for a read
	}
	for i := range senders {
		caller := w.StartCaller(&Host{Name: "text" + strconv.Itoa(i+1)})
		s.load.senders = append(s.load.senders, newSender(env, caller, s.losses, s.monitor, s.faults.operator))
	}
}

// inheritLog gives a branch a log of format 1, whose commits are part of the history.
func (s *scenario) inheritLog(branch string) {
	keyed, plain := s.JetStream.writeFormat1(branch)
	s.recording.addCommit(keyed)
	s.recording.addCommit(plain)
	s.inherited = append(s.inherited, keyed)
}

// String is the first line of a trace.
func (s *scenario) String() string {
	c := s.settings
	return fmt.Sprintf("%d nodes, durable %v, %s, max_payload %d, logs %+v, narrow %d, keys live %v, %d transactions of %+v, faults %+v, thresholds %s",
		len(s.cluster.slots), c.durable, c.policy, s.MaxPayload, s.JetStream.Limits, s.JetStream.DropsAbove, c.keyLifetime, c.transactions, c.workload, c.faults, c.thresholds)
}
