package machines

import (
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/test/sim"
)

func (s *stage) request(name, lines string) {
	var ops []bus.Op
	var begin script.Command
	end := bus.EndOpen
	for line := range strings.SplitSeq(lines, ";") {
		c, err := script.Parse(line)
		if err != nil {
			s.t.Fatal(err)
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
	if ops = begin.Keyed(ops); begin.Action == script.Begin {
		s.begin(name)
		s.txns[name].ReadSnapshot(begin.ReadOnly)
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

// ask sends plain text, and shows the lines of its answer on one.
func (s *stage) ask(subject, text string) {
	s.caller().Ask(subject, text, func(answer string) { s.printf("nats: %s", strings.ReplaceAll(answer, "\n", " | ")) })
}

// abort takes a transaction as `locks` shows it, or a plain-text one and its branch.
func (s *stage) abort(name, branch string) {
	id := bus.TxnID{Coord: name}
	if number, coord, ok := strings.Cut(strings.TrimPrefix(name, "tx"), "@"); ok {
		id = bus.TxnID{Coord: s.node(coord).Report(false).Name, N: uint64(s.number(number))}
	}
	s.caller().Abort(id, branch, func(answer string) { s.printf("operator: %s", answer) })
}

func (s *stage) caller() *sim.Caller {
	if s.nats == nil {
		s.nats = s.StartCaller(&sim.Host{Name: "nats"})
		s.nodes["nats"] = s.nats.Process
	}
	return s.nats
}

func (s *stage) number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		s.t.Fatal(err)
	}
	return n
}
