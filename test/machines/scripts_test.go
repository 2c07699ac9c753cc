// Package machines plays races between the branch, coordinator and client machines as scripts, on the simulator's
// bus. Commands:
//
//	cluster A,B [detect] [durable] [standby]
//	NAME LINE[; LINE...]    a client's request; "BEGIN; ...; COMMIT" on one line is a whole transaction
//	hold|drop|copy TEXT     from now on, do so to messages that show as "FROM -> TO: content" with TEXT in them
//	release                 stop doing so, and deliver what was held or copied
//	crash|stop|start NODE, pause|cut|clock NODE TIME, wait TIME, locks, trace on|off
//
// Each prints the replies that it leads to and, with trace on, the messages between nodes. A script ends by
// checking that no lock and no memory of a transaction is left.
package machines

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/transcript"
	"github.com/txbus/txbus/test/sim"
)

const stepTime = 60 * time.Millisecond

type stage struct {
	*sim.World
	t        *testing.T
	nodes    map[string]*sim.Process
	starters map[string]func() *sim.Process
	txns     map[string]*sim.Txn
	clients  map[string]*sim.Client

	rules   [][2]string
	held    []func()
	tracing bool
	output  []string
}

var randomEnd = regexp.MustCompile(`(c\d)-[0-9a-z]{8}`)

func TestScripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) func(string) []string {
		s := &stage{
			World: sim.NewWorld(1), t: t, nodes: map[string]*sim.Process{}, starters: map[string]func() *sim.Process{},
			txns: map[string]*sim.Txn{}, clients: map[string]*sim.Client{},
		}
		s.Net.Intercept = s.intercept
		t.Cleanup(func() {
			if s.RunFor(time.Minute); s.Err() != nil || s.Leftovers() != "" {
				t.Errorf("at the end: %v %s", s.Err(), s.Leftovers())
			}
		})
		return func(command string) []string {
			s.output = nil
			s.run(command)
			s.RunFor(stepTime)
			return s.output
		}
	})
}

func (s *stage) printf(format string, args ...any) {
	s.output = append(s.output, randomEnd.ReplaceAllString(fmt.Sprintf(format, args...), "$1"))
}

func (s *stage) intercept(from, to *sim.Process, p *node.Packet, deliver func()) bool {
	var decoder bus.Decoder
	frame, err := decoder.Decode(p.Data)
	if err != nil {
		return false
	}
	action := ""
	for _, m := range frame.Messages {
		line := fmt.Sprintf("%s -> %s: %s", from.Name, to.Name, m.Content())
		for _, rule := range s.rules {
			if strings.Contains(line, rule[1]) {
				action = rule[0]
			}
		}
		if s.tracing && s.clients[from.Name] == nil && s.clients[to.Name] == nil {
			s.printf("  %s -> %s: %s %s", from.Name, to.Name, m.String(), map[bool]string{true: "(" + action + ")"}[action != ""])
			s.output[len(s.output)-1] = strings.TrimRight(s.output[len(s.output)-1], " ")
		}
	}
	if action == "hold" || action == "copy" {
		s.held = append(s.held, deliver)
	}
	return action == "hold" || action == "drop"
}

func (s *stage) duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	if err != nil {
		s.t.Fatal(err)
	}
	return d
}

func (s *stage) run(command string) {
	word, rest := script.Cut(command)
	name, argument := script.Cut(rest)
	switch word {
	case "cluster":
		s.build(strings.Split(name, ","), argument)
	case "hold", "drop", "copy":
		s.rules = append(s.rules, [2]string{word, rest})
	case "release":
		for _, deliver := range s.held {
			deliver()
		}
		s.rules, s.held = nil, nil
	case "crash":
		s.nodes[name].Crash()
	case "stop":
		p := s.nodes[name]
		p.Do(func() { p.Machine.Stop(p.Now()) })
	case "start":
		s.nodes[name] = s.starters[name]()
	case "pause":
		s.nodes[name].Pause(s.duration(argument))
	case "cut":
		s.Net.Cut(s.nodes[name].Host, nil, s.duration(argument))
		s.Net.Cut(nil, s.nodes[name].Host, s.duration(argument))
	case "clock":
		s.nodes[name].Skew += s.duration(argument)
		s.RunFor(node.Tick)
	case "wait":
		s.RunFor(s.duration(name))
	case "trace":
		s.tracing = name == "on"
	case "locks":
		s.printLocks()
	default:
		s.request(word, rest)
	}
}

func (s *stage) build(branches []string, options string) {
	policy, durable := bus.WoundWait, strings.Contains(options, "durable")
	if strings.Contains(options, "detect") {
		policy = bus.Detect
	}
	add := func(name string, start func(*sim.Host) *sim.Process) {
		host := &sim.Host{Name: name}
		s.starters[name] = func() *sim.Process { return start(host) }
		s.nodes[name] = start(host)
		s.RunFor(time.Millisecond)
	}
	for _, name := range branches {
		cfg := branch.Config{Name: name, Deadlock: policy, Durable: durable, Sole: true, Retention: 10 * time.Second}
		add(name, func(h *sim.Host) *sim.Process { return s.StartBranch(h, cfg) })
		if standby := cfg; strings.Contains(options, "standby") {
			standby.Sole = false
			add(name+"2", func(h *sim.Host) *sim.Process { return s.StartBranch(h, standby) })
		}
	}
	for i := range 2 {
		name := "c" + strconv.Itoa(i+1)
		add(name, func(h *sim.Host) *sim.Process {
			return s.StartCoordinator(h, coord.Config{Label: name, Deadlock: policy, Retention: 10 * time.Second})
		})
	}
	s.nodes["c2"].Crash() // so that c1 has every client, until a script starts c2
	s.RunFor(3 * time.Second)
}

func (s *stage) printLocks() {
	for _, name := range slices.Sorted(maps.Keys(s.starters)) {
		for _, lock := range s.nodes[name].Report(true).Locks {
			line := name + "." + lock.Name + ":"
			for i, p := range slices.Concat(lock.Holders, lock.Waiters) {
				line += map[bool]string{true: " <-"}[i == len(lock.Holders)] + fmt.Sprintf(" %s (%s, %s)", p.Txn, p.Mode, p.State)
			}
			s.printf("%s", line)
		}
	}
}

func (s *stage) request(name, lines string) {
	var ops []bus.Op
	end, once, begins := bus.EndOpen, "", false
	for line := range strings.SplitSeq(lines, ";") {
		c, err := script.Parse(line)
		if err != nil {
			s.t.Fatal(err)
		}
		switch c.Action {
		case script.Begin:
			once, begins = c.Once, true
		case script.Commit:
			end = bus.EndCommit
		case script.Abort:
			end = bus.EndAbort
		default:
			ops = append(ops, c.Op)
		}
	}
	if once != "" {
		ops = bus.WithOnce(once, ops)
	}
	if begins {
		s.begin(name)
	}
	if t := s.txns[name]; t.Busy() && end == bus.EndAbort {
		t.Cancel()
	} else {
		t.Submit(end, ops...)
	}
}

func (s *stage) begin(name string) {
	if s.clients[name] == nil {
		s.clients[name] = s.StartClient(&sim.Host{Name: name}, false)
		s.nodes[name] = s.clients[name].Process
	}
	t, shown := s.clients[name].Begin(0), 0
	show := func(m bus.Message) {
		m.Values, shown = t.Values[shown:], len(t.Values)
		s.printf("%s: %s", name, m.Content())
	}
	t.OnReply = func() { show(bus.Message{Kind: bus.KindReply}) }
	t.OnEnd = func() { show(bus.Message{Kind: bus.KindOutcome, Standing: t.Standing, Failure: t.Failure}) }
	s.txns[name] = t
}
