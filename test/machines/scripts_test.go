// Package machines plays races between the branch, coordinator and client machines as scripts, on the simulator's
// bus. Commands:
//
//	cluster A,B [detect] [durable] [standby] [history]    A's standby is A2, and with third A3 too
//	add BRANCH [SETTING...]    start another branch, with the settings of config
//	NAME LINE[; LINE...]    a client's request; "BEGIN; ...; COMMIT" on one line is a whole transaction
//	plain BRANCH LINE       plain text to a branch
//	run LINE[; LINE...]     plain text, or JSON, to coord.any.run
//	abort TXN [BRANCH], forget BRANCH    what an operator's commands of those names send
//
//	hold|drop|copy TEXT     from now on, do so to messages that show as "FROM -> TO: content" with TEXT in them
//	mute TEXT               drop such heartbeats and housekeeping, which those three leave alone
//	memory-voter            from now on, each PREPARE also names a branch M in memory that does not decide, as stored votes may
//	release                 stop all five, and deliver what was held or copied
//	part NODE NODE TIME     cut one link, both ways
//	hints on|off            NATS says "no responders", as it does without a tap
//	crash|stop|start NODE, pause|cut|clock NODE TIME, wait TIME
//
//	config NODE SETTING...  for its next start: durable, memory, detect, lifetime=TIME, retention=TIME, checkpoint=BYTES,
//	                        snapshot-age=TIME, snapshot-memory=BYTES, key-memory=BYTES, history=TIME, backlog=BYTES,
//	                        patience=TIME, drain=TIME, rank=N, cold, slow=TIME
//	shrink NAME N           give a threshold a value, before the cluster starts
//	payload BYTES           the max_payload of NATS, before the cluster starts
//	jetstream SETTING...    room=BYTES for each log, slow=TIME for each request, narrow=BYTES loses larger appends, clock=TIME steps its clock, mirror
//	outage NODE TIME        keep it from its log
//	wipe BRANCH [COUNT]     lose its note in the register, and its log or only so many entries at the end
//	stray BRANCH [note]     store a stranger's message in its log, or in place of its note
//	rob BRANCH              remove the first entry of its log
//	save BRANCH, restore BRANCH    copy its log, and go back to the copy
//
//	stream events|changes full=TIME|mute=TIME|deaf=TIME|purge|delete|stray
//	                        make a shared stream refuse, fall silent, lose an answer and then lag, lose all, or take a stranger's message
//	stream events room=BYTES|size=BYTES|capacity=BYTES|batch=COUNT|forge
//	                        set what it takes while full, in a message, in all, or in a put; or let a stranger's message take the next event's ID
//	intrude BRANCH KIND...  put strangers' messages among its changes, of the kinds in sim.Forgeries
//
//	events, changes BRANCH, watch BRANCH JSON    print the events that have come since, all stored changes, or what a watcher's request gets
//	locks, top, cuts, report NODE, status NODE, trace on|off, log on|off
//
// Each prints the replies that it leads to, the nodes that stop with an error and, with trace on, the messages between
// nodes. A script ends by checking that no lock and no memory of a transaction is left, unless it says
// leftovers-expected.
package machines

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/testkit/transcript"
	"github.com/txbus/txbus/test/sim"
)

const stepTime = 60 * time.Millisecond

type stage struct {
	*sim.World
	t        *testing.T
	nodes    map[string]*sim.Process
	starters map[string]func()
	branches map[string]*branch.Config
	coords   map[string]*coord.Config
	txns     map[string]*sim.Txn
	clients  map[string]*sim.Client
	nats     *sim.Caller

	rules             []rule
	held              []func()
	restore           func()
	tracing, logging  bool
	memoryVoter       bool
	leftoversExpected bool
	output            []string
	eventsShown       int
}

type rule struct{ action, text string }

var (
	subjects  bus.Subjects
	randomEnd = regexp.MustCompile(`(c\d)-[0-9a-z]{8}`)
	logName   = regexp.MustCompile(`\b[0-9a-f]{16}\b`)
	timeOfDay = regexp.MustCompile(` 2030-\S+Z (tx|expiry)`)
)

func newStage(t *testing.T) *stage {
	s := &stage{
		World: sim.NewWorld(1), t: t, nodes: map[string]*sim.Process{}, starters: map[string]func(){},
		branches: map[string]*branch.Config{}, coords: map[string]*coord.Config{},
		txns: map[string]*sim.Txn{}, clients: map[string]*sim.Client{},
	}
	s.Logger = s.newLogger
	return s
}

func TestScripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) func(string) []string {
		s := newStage(t)
		s.Net.Intercept, s.Net.InterceptHousekeeping = s.intercept, s.interceptHousekeeping
		s.Disk.Shared[node.Events].Atomic = true
		t.Cleanup(s.finish)
		return func(command string) []string {
			s.output = nil
			s.run(command)
			s.RunFor(stepTime)
			return s.output
		}
	})
}

func (s *stage) finish() {
	for name, p := range s.nodes {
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

func (s *stage) printf(format string, args ...any) {
	line := randomEnd.ReplaceAllString(fmt.Sprintf(format, args...), "$1")
	s.output = append(s.output, logName.ReplaceAllString(s.shortenNumbers(timeOfDay.ReplaceAllString(line, " $1")), "LOG"))
}

// actionFor returns what the last of the matching rules says, or "".
func (s *stage) actionFor(from, to *sim.Process, content string, control bool) (action string) {
	line := from.Name + " -> " + to.Name + ": " + content
	for _, r := range s.rules {
		if strings.Contains(line, r.text) && control == (r.action == "mute") {
			action = r.action
		}
	}
	return action
}

func messagesOf(p *node.Packet) []bus.Message {
	var decoder bus.Decoder
	frame, err := decoder.Decode(p.Data)
	if err != nil {
		return nil
	}
	return frame.Messages
}

func (s *stage) intercept(from, to *sim.Process, p *node.Packet, deliver func()) bool {
	if s.memoryVoter && s.addMemoryVoter(to, p) {
		return true
	}
	action := ""
	if !bus.IsFrame(p.Data) {
		action = s.actionFor(from, to, string(p.Data), false)
	}
	for _, m := range messagesOf(p) {
		if match := s.actionFor(from, to, m.Content(), false); match != "" {
			action = match
		}
		if s.tracing && s.clients[from.Name] == nil && s.clients[to.Name] == nil {
			s.printf("  %s -> %s: %s%s", from.Name, to.Name, m.String(), map[bool]string{true: " (" + action + ")"}[action != ""])
		}
	}
	if action == "hold" || action == "copy" {
		s.held = append(s.held, deliver)
	}
	return action == "hold" || action == "drop"
}

// addMemoryVoter delivers an edited copy of a PREPARE, and reports false for any other message.
func (s *stage) addMemoryVoter(to *sim.Process, p *node.Packet) bool {
	messages := messagesOf(p)
	if len(messages) != 1 || messages[0].End != bus.EndPrepare {
		return false
	}
	m := &messages[0]
	m.Tokens = append(m.Tokens, bus.FencingToken{Branch: "M", Epoch: node.FirstMemoryEpoch})
	e := bus.NewEncoder(m.Txn.Coord, s.MaxPayload, func(_ []string, payload []byte) {
		edited := &node.Packet{Subject: p.Subject, Reply: p.Reply, Data: bytes.Clone(payload)}
		s.After(0, func() { to.Forge(edited) })
	})
	e.Add(m)
	e.Flush()
	return true
}

func (s *stage) interceptHousekeeping(from, to *sim.Process, p *node.Packet, _ func()) bool {
	if len(s.rules) == 0 {
		return false
	}
	for _, m := range messagesOf(p) {
		if s.actionFor(from, to, m.Content(), true) != "" {
			return true
		}
	}
	return false
}

func (s *stage) duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	if err != nil {
		s.t.Fatal(err)
	}
	return d
}

func (s *stage) run(command string) {
	word, rest := script.Cut(s.expandNumbers(command))
	name, argument := script.Cut(rest)
	switch word {
	case "cluster":
		s.build(strings.Split(name, ","), argument)
	case "add":
		s.join(name, argument)
	case "config":
		s.configure(name, argument)
	case "plain":
		s.ask(subjects.Ops(name), argument)
	case "run":
		s.ask(subjects.Run(), strings.ReplaceAll(rest, ";", "\n"))
	case "abort":
		s.abort(name, argument)
	case "forget":
		s.caller().Announce(s.Disk.Forget(name))
	case "wait":
		s.RunFor(s.duration(name))
	case "trace":
		s.tracing = name == "on"
	case "log":
		s.logging = name == "on"
	case "locks":
		s.printLocks()
	case "top":
		s.printTop()
	case "cuts":
		s.printCuts()
	case "shrink":
		s.Shrink(name, s.number(argument))
	case "payload":
		s.MaxPayload = s.number(name)
	case "report":
		s.printReport(name)
	case "status":
		s.printStatus(name)
	case "events":
		s.printEvents()
	case "changes":
		s.printChanges(name)
	case "intrude":
		s.Disk.IntrudeOnChanges(name, strings.Fields(argument)...)
	case "watch":
		s.watch(name, argument)
	case "stream":
		s.disturbStream(name, argument)
	case "leftovers-expected":
		s.leftoversExpected = true
	default:
		if !s.fault(word, rest) {
			s.request(word, rest)
		}
	}
}

// fault reports false if word names none.
func (s *stage) fault(word, rest string) bool {
	name, argument := script.Cut(rest)
	switch word {
	case "hold", "drop", "copy", "mute":
		s.rules = append(s.rules, rule{word, rest})
	case "memory-voter":
		s.memoryVoter = true
	case "release":
		for _, deliver := range s.held {
			deliver()
		}
		s.rules, s.held, s.memoryVoter = nil, nil, false
	case "crash":
		s.node(name).Crash()
	case "stop":
		s.node(name).Stop()
	case "hints":
		s.Net.Hints = name == "on"
	case "start":
		s.starters[s.node(name).Name]()
	case "pause":
		s.node(name).Pause(s.duration(argument))
	case "cut":
		s.Net.Partition(s.node(name).Host, nil, s.duration(argument))
	case "part":
		other, length := script.Cut(argument)
		s.Net.Partition(s.node(name).Host, s.node(other).Host, s.duration(length))
	case "clock":
		s.node(name).Skew += s.duration(argument)
		s.RunFor(node.Tick)
	case "jetstream":
		s.configureJetStream(rest)
	case "outage":
		s.Disk.Outage(s.node(name).Host, s.duration(argument))
	case "stray":
		if argument == "note" {
			s.Disk.IntrudeOnNote(name)
		} else {
			s.Disk.Intrude(name, []byte("hello"))
		}
	case "rob":
		s.Disk.LoseStart(name)
	case "save":
		s.restore = s.Disk.Save(name)
	case "restore":
		s.restore()
	case "wipe":
		if argument == "" {
			s.Disk.Wipe(name)
		} else {
			s.Disk.LoseEnd(name, uint64(s.number(argument)))
		}
	default:
		return false
	}
	return true
}
