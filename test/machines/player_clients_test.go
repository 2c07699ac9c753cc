package machines

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/test/sim"
)

// clients sends a script's requests, and prints their replies.
type clients struct {
	*sim.World
	t       *testing.T
	out     *output
	cluster *cluster

	// Each name in a script has a client of its own, and one transaction at a time.
	sessions map[string]*sim.Client
	txns     map[string]*sim.Txn
	// nats sends plain text, JSON and an operator's commands. It is nil until it is needed.
	nats *sim.Caller
}

func (cs *clients) has(name string) bool { return cs.sessions[name] != nil }

func (cs *clients) request(name, lines string) {
	var ops []bus.Op
	var begin script.Command
	end := bus.EndOpen
	for line := range strings.SplitSeq(lines, ";") {
		c, err := script.Parse(line)
		if err != nil {
			cs.t.Fatal(err)
		}
		switch c.Action {
		case script.Begin:
			begin = c
		case script.Commit:
			end = bus.EndCommit
		case script.Abort:
			end = bus.EndAbort
		default:
			ops = append(ops, c.Op)
		}
	}
	ops = begin.Keyed(ops)
	if begin.Action == script.Begin {
		cs.begin(name)
		cs.txns[name].ReadSnapshot(begin.ReadOnly)
	}
	if t := cs.txns[name]; t.Busy() && end == bus.EndAbort {
		t.Cancel()
	} else {
		t.Submit(end, ops...)
	}
}

func (cs *clients) begin(name string) {
	if cs.sessions[name] == nil {
		cs.sessions[name] = cs.StartClient(&sim.Host{Name: name}, false)
		cs.cluster.processes[name] = cs.sessions[name].Process
	}
	t, shown := cs.sessions[name].Begin(0), 0
	show := func(m bus.Message) {
		m.Values, shown = t.Values[shown:], len(t.Values)
		cs.out.printf("%s: %s", name, m.Content())
	}
	t.OnReply = func() { show(bus.Message{Kind: bus.KindReply}) }
	t.OnEnd = func() { show(bus.Message{Kind: bus.KindOutcome, State: t.State, Failure: t.Failure}) }
	cs.txns[name] = t
}

// ask sends plain text, and shows the lines of its answer on one.
func (cs *clients) ask(subject, text string) {
	cs.caller().Ask(subject, text, func(answer string) { cs.out.printf("nats: %s", strings.ReplaceAll(answer, "\n", " | ")) })
}

// abort takes a transaction as `locks` shows it, or a plain-text one and its branch.
func (cs *clients) abort(name, branch string) {
	id := bus.TxnID{Coord: name}
	if n, coord, ok := strings.Cut(strings.TrimPrefix(name, "tx"), "@"); ok {
		id = bus.TxnID{Coord: cs.cluster.node(coord).Report(false).Name, N: uint64(number(cs.t, n))}
	}
	cs.caller().Abort(id, branch, func(answer string) { cs.out.printf("operator: %s", answer) })
}

func (cs *clients) caller() *sim.Caller {
	if cs.nats == nil {
		cs.nats = cs.StartCaller(&sim.Host{Name: "nats"})
		cs.cluster.processes["nats"] = cs.nats.Process
	}
	return cs.nats
}

func (cs *clients) watch(branch, request string) {
	cs.caller().Ask(subjects.Watch(branch), request, func(text string) {
		var answer changes.Answer
		if err := json.Unmarshal([]byte(text), &answer); err != nil {
			cs.t.Fatal(err)
		}
		for _, c := range answer.Changes {
			cs.out.printf("watch: %s", &c)
		}
		if answer.Error != nil {
			cs.out.printf("watch: %s: %s", answer.Error.Code, answer.Error.Message)
		} else {
			cs.out.printf("watch: next %d", answer.Next)
		}
	})
}
