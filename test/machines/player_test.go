package machines

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/test/sim"
)

// stepTime is how long a script waits after each command.
const stepTime = 60 * time.Millisecond

var subjects bus.Subjects

// newWorld returns one whose branches check their invariants.
func newWorld(t *testing.T) *sim.World {
	sim.CheckInvariants(t)
	return sim.NewWorld(1)
}

// player carries out the commands of a script, or hands them to the part that does.
type player struct {
	*sim.World
	t           *testing.T
	out         *output
	cluster     *cluster
	clients     *clients
	inspector   *inspector
	interceptor *interceptor

	restore           func() // puts the saved copy of a log back
	leftoversExpected bool
}

// newPlayer returns one that leaves the network's interception to the test, and checks nothing at its end.
func newPlayer(t *testing.T) *player {
	w := newWorld(t)
	out := &output{numbers: changeNumbers{t, &w.JetStream}}
	w.Logger = out.newLogger
	s := &player{World: w, t: t, out: out, cluster: newCluster(w, t, out)}
	s.clients = &clients{World: w, t: t, out: out, cluster: s.cluster, sessions: map[string]*sim.Client{}, txns: map[string]*sim.Txn{}}
	s.inspector = &inspector{t: t, out: out, cluster: s.cluster}
	s.interceptor = &interceptor{world: w, out: out, isClient: s.clients.has}
	return s
}

// newScriptPlayer returns one that can hold and drop messages, and checks for leftovers at the test's end.
func newScriptPlayer(t *testing.T) *player {
	s := newPlayer(t)
	s.Net.Intercept, s.Net.InterceptHousekeeping = s.interceptor.intercept, s.interceptor.interceptHousekeeping
	t.Cleanup(s.finish)
	return s
}

// step runs a command, waits for stepTime, and returns what has been printed.
func (s *player) step(command string) []string {
	s.out.lines = nil
	s.run(command)
	s.RunFor(stepTime)
	return s.out.lines
}

// play takes a step for each command, and returns what the last has printed.
func (s *player) play(commands ...string) string {
	for _, command := range commands {
		s.step(command)
	}
	return strings.Join(s.out.lines, "\n")
}

func (s *player) node(name string) *sim.Process { return s.cluster.node(name) }

func (s *player) caller() *sim.Caller { return s.clients.caller() }

func (s *player) finish() {
	for name, p := range s.cluster.processes {
		p.OnExit = func(err error) {
			if err != nil {
				s.t.Errorf("at the end, %s stops: %v", name, err)
			}
		}
	}
	s.RunFor(time.Minute)
	switch left := s.Leftovers(); {
	case s.Err() != nil:
		s.t.Error(s.Err())
	case left != "" && !s.leftoversExpected:
		s.t.Errorf("at the end, %s", left)
	}
}

// run carries out a command, and returns at once.
func (s *player) run(command string) {
	word, rest := script.Cut(s.out.numbers.expand(command))
	name, argument := script.Cut(rest)
	switch word {
	case "cluster":
		s.cluster.build(strings.Split(name, ","), argument)
	case "add":
		s.cluster.join(name, argument)
	case "config":
		s.cluster.configure(name, argument)
	case "plain":
		s.clients.ask(subjects.Ops(name), argument)
	case "run":
		s.clients.ask(subjects.Run(), strings.ReplaceAll(rest, ";", "\n"))
	case "abort":
		s.clients.abort(name, argument)
	case "forget":
		s.caller().Announce(s.JetStream.Forget(name))
	case "wait":
		s.RunFor(duration(s.t, name))
	case "trace":
		s.interceptor.tracing = name == "on"
	case "log":
		s.out.logging = name == "on"
	case "locks":
		s.inspector.printLocks()
	case "top":
		s.inspector.printTop()
	case "snapshots":
		s.inspector.printSnapshots()
	case "shrink":
		s.Shrink(name, number(s.t, argument))
	case "payload":
		s.MaxPayload = number(s.t, name)
	case "report":
		s.inspector.printReport(name)
	case "status":
		s.inspector.printStatus(name)
	case "events":
		s.inspector.printEvents()
	case "changes":
		s.inspector.printChanges(name)
	case "stray-changes":
		s.JetStream.AddStraysToChanges(name, strings.Fields(argument)...)
	case "watch":
		s.clients.watch(name, argument)
	case "stream":
		s.disturbStream(name, argument)
	case "leftovers-expected":
		s.leftoversExpected = true
	default:
		if !s.fault(word, rest) {
			s.clients.request(word, rest)
		}
	}
}

// fault reports false if word names none.
func (s *player) fault(word, rest string) bool {
	name, argument := script.Cut(rest)
	switch word {
	case "hold", "drop", "copy", "mute":
		s.interceptor.rules = append(s.interceptor.rules, rule{action: word, text: rest})
	case "memory-voter":
		s.interceptor.memoryVoter = true
	case "release":
		s.interceptor.release()
	case "crash":
		s.node(name).Crash()
	case "stop":
		s.node(name).Stop()
	case "hints":
		s.Net.Hints = name == "on"
	case "start":
		s.cluster.starters[s.node(name).Name]()
	case "pause":
		s.node(name).Pause(duration(s.t, argument))
	case "cut":
		s.Net.Partition(s.node(name).Host, nil, duration(s.t, argument))
	case "partition":
		other, length := script.Cut(argument)
		s.Net.Partition(s.node(name).Host, s.node(other).Host, duration(s.t, length))
	case "clock":
		s.node(name).Skew += duration(s.t, argument)
		s.RunFor(node.Tick)
	case "jetstream":
		s.configureJetStream(rest)
	case "outage":
		s.JetStream.Outage(s.node(name).Host, duration(s.t, argument))
	case "stray":
		if argument == "register" {
			s.JetStream.AddStrayToRegister(name)
		} else {
			s.JetStream.AddStrayToLog(name, []byte("hello"))
		}
	case "lose-start":
		s.JetStream.LoseStart(name)
	case "save":
		s.restore = s.JetStream.Save(name)
	case "restore":
		s.restore()
	case "wipe":
		if argument == "" {
			s.JetStream.Wipe(name)
		} else {
			s.JetStream.LoseEnd(name, uint64(number(s.t, argument)))
		}
	default:
		return false
	}
	return true
}

// configureJetStream changes the logs of all branches at once.
func (s *player) configureJetStream(settings string) {
	for setting := range strings.FieldsSeq(settings) {
		switch key, value, _ := strings.Cut(setting, "="); key {
		case "room":
			s.JetStream.Limits.Bytes = int64(number(s.t, value))
		case "drops-above":
			s.JetStream.DropsAbove = number(s.t, value)
		case "clock":
			s.JetStream.Skew += duration(s.t, value)
		case "slow":
			s.JetStream.Slow = duration(s.t, value)
		case "mirror":
			s.JetStream.Mirror = 1
		default:
			s.t.Fatalf("unknown setting %q", setting)
		}
	}
}

func (s *player) disturbStream(name, how string) {
	stream := &s.JetStream.Shared[slices.Index([]string{"events", "changes"}, name)]
	switch word, value, _ := strings.Cut(how, "="); word {
	case "full":
		stream.FullUntil = s.Now() + duration(s.t, value)
	case "mute":
		stream.MuteUntil = s.Now() + duration(s.t, value)
	case "lag":
		stream.LagAfterPut = duration(s.t, value)
	case "room", "size", "capacity", "batch":
		stream.Limit(word, int64(number(s.t, value)))
	case "steal-id":
		stream.Window, stream.StealNextID = time.Hour, true
	case "purge":
		stream.Purge()
	case "delete":
		stream.Delete()
	case "stray":
		stream.AddStray(subjects.Changes("A"))
	default:
		s.t.Fatalf("nothing is done to a stream by %q", how)
	}
}

func duration(t *testing.T, text string) time.Duration {
	d, err := time.ParseDuration(text)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func number(t *testing.T, text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		t.Fatal(err)
	}
	return n
}
