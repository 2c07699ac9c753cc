// Package trace turns what passes on the bus into events that a person can read, and writes them as lines,
// JSON or a sequence diagram. `txbus tap`, the live page and the simulator all use it.
//
// Everything in an Event is safe for a terminal. It may import bus and internal, but no node and no client.
package trace

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
)

// The kinds of Event that are not a message of a frame.
const (
	KindText      = "TEXT"
	KindJSON      = "JSON"
	KindMalformed = "MALFORMED"
	KindEvent     = "EVENT"
	KindChanges   = "CHANGES"
)

const (
	maxTextBytes = 1024
	// anonymous is the sender of plain text, who has no name on the bus.
	anonymous = "sender"
)

// Event is one message.
type Event struct {
	Time    time.Time `json:"time"`
	Subject string    `json:"subject"`
	From    string    `json:"from"`
	To      string    `json:"to"`
	Txn     string    `json:"txn,omitempty"`
	Kind    string    `json:"kind"`
	Content string    `json:"content"`
	Keys    []string  `json:"keys,omitempty"`

	// Prefixes is those of Keys that are scanned or summed.
	Prefixes []string `json:"-"`
	// Ref, State and Failure are those of the message, for whoever follows transactions to their end.
	// Each transaction in JSON has a Ref too, which its answer shares, and which its first operations at each branch are About.
	Ref, About bus.Ref      `json:"-"`
	State      bus.TxnState `json:"-"`
	Failure    *bus.Failure `json:"-"`
}

// Tracer follows the bus. Make one with NewTracer.
type Tracer struct {
	prefix  string
	decoder bus.Decoder
	reader  jsontxn.Reader
	// requesters tells, by reply subject, who has asked something of whom. Of all that passes on inboxes, only
	// the answers to those are txbus's.
	requesters Recent[string, Event]
}

// NewTracer returns a Tracer for the deployment with this prefix.
func NewTracer(prefix string) *Tracer {
	if prefix != "" {
		prefix += "."
	}
	return &Tracer{prefix: prefix}
}

// Subjects returns what to subscribe to: the transactions, and with housekeeping also heartbeats and the like.
// Answers to clients are on Inboxes.
func (t *Tracer) Subjects(housekeeping bool) []string {
	subjects := []string{t.prefix + "branch.>", t.prefix + "coord.>"}
	if housekeeping {
		subjects = append(subjects, t.prefix+"txbus.events.>", t.prefix+"txbus.changes.*")
		for _, kind := range []string{"branch", "coord", "session", "detector", "beat", "watch"} {
			subjects = append(subjects, t.prefix+"txbus."+kind+".*")
		}
	}
	return subjects
}

// Inboxes is where clients get their answers, unless they choose otherwise.
const Inboxes = "_INBOX.>"

// receiver returns whom one of txbus's subjects addresses, or "" for any other subject.
func (t *Tracer) receiver(subject string) (name string, isBranch bool) {
	rest, ok := strings.CutPrefix(subject, t.prefix)
	tokens := strings.Split(rest, ".")
	switch {
	case !ok || len(tokens) < 2:
		return "", false
	case tokens[0] == "branch" || tokens[0] == "coord":
		return safe.Text(tokens[1]), tokens[0] == "branch"
	case tokens[0] != "txbus" || len(tokens) != 3:
		return "", false
	case tokens[1] == "beat":
		return "all", false
	}
	return safe.Text(tokens[2]), tokens[1] == "branch"
}

// Observe returns the events in one NATS message.
func (t *Tracer) Observe(at time.Time, p *node.Packet) []Event {
	e := Event{Time: at, Subject: safe.Text(p.Subject), From: anonymous}
	if t.relayed(&e, p) {
		return []Event{e}
	}
	var toBranch bool
	e.To, toBranch = t.receiver(p.Subject)
	isAnswer := e.To == ""
	if isAnswer {
		request, ok := t.requesters.Get(p.Subject)
		if !ok {
			return nil
		}
		e.From, e.To, e.Txn, e.Kind = request.To, request.From, request.Txn, request.Kind
	}
	var events []Event
	switch {
	case bus.IsFrame(p.Data):
		events = t.unpack(e, p.Data, toBranch)
	case (p.Subject == t.prefix+"coord.any.run" || p.Subject == t.prefix+"coord."+e.To+".session") && jsontxn.Is(p.Data):
		events = t.jsonRequest(e, p)
	case e.Kind == KindJSON && jsontxn.Is(p.Data):
		events = jsonReply(e, p)
	case len(p.Data) > 0 || !isAnswer:
		events = []Event{textEvent(e, p.Data, toBranch, isAnswer)}
	}
	if to, _ := t.receiver(p.Reply); !isAnswer && p.Reply != "" && to == "" && len(events) > 0 {
		t.requesters.Put(p.Reply, Event{From: events[0].From, To: e.To, Txn: events[0].Txn, Kind: events[0].Kind})
	}
	return events
}

// relayed fills in an Event for what a branch sends after a commit, and reports whether the packet is that.
func (t *Tracer) relayed(e *Event, p *node.Packet) bool {
	if subject, is := strings.CutPrefix(p.Subject, t.prefix+"txbus.events."); is {
		e.To, e.Kind, e.Txn = "all", KindEvent, safe.Text(p.Header.Get(safe.TxnHeader))
		if id := strings.Split(p.Header.Get(safe.IDHeader), "."); len(id) == 3 {
			e.From = safe.Text(id[1])
		}
		e.Content = "EVENT " + safe.Text(subject) + " " + safe.Brief(string(p.Data))
		return true
	}
	branch, is := strings.CutPrefix(p.Subject, t.prefix+"txbus.changes.")
	if span, ours := node.SpanOf(p.Header); is && ours {
		e.From, e.To, e.Kind, e.Content = safe.Text(branch), "all", KindChanges, fmt.Sprintf("CHANGES %d to %d", span.First, span.Last)
		return true
	}
	return false
}

func (t *Tracer) unpack(e Event, payload []byte, toBranch bool) []Event {
	frame, err := t.decoder.Decode(payload)
	if errors.Is(err, bus.ErrPiece) {
		return nil
	} else if err != nil {
		e.Kind, e.Content = KindMalformed, safe.Text(err.Error())
		return []Event{e}
	}
	e.From = frame.From
	events := make([]Event, len(frame.Messages))
	for i := range frame.Messages {
		m := &frame.Messages[i]
		e.Txn, e.Kind, e.Content, e.Ref, e.State, e.Keys = m.Label(), m.Kind.String(), m.Content(), m.Ref, m.State, nil
		e.Prefixes, e.About = nil, m.JSONRequest()
		for j := range m.Ops {
			branch := m.Ops[j].Branch
			if toBranch {
				branch = e.To
			}
			e.uses(branch, &m.Ops[j])
		}
		e.Failure = m.Failure
		if m.Failure != nil && m.Failure.Name != "" {
			e.Keys = append(e.Keys, safe.Text(m.Failure.Key()))
		}
		events[i] = e
	}
	return events
}

func (e *Event) uses(branch string, op *bus.Op) {
	if target := op.Verb.Spec().Target; target == bus.TargetSubject || target == bus.TargetTransaction {
		return
	}
	key := safe.Text(branch + "." + op.Name)
	e.Keys = append(e.Keys, key)
	if op.Verb.Spec().Target == bus.TargetPrefix {
		e.Prefixes = append(e.Prefixes, key)
	}
	if op.Verb.Spec().Argument == bus.ArgAmountAs {
		e.Keys = append(e.Keys, safe.Text(branch+"."+op.Text))
	}
}

func textEvent(e Event, payload []byte, toBranch, isAnswer bool) Event {
	e.Kind, e.Content = KindText, Text(payload)
	switch {
	case isAnswer:
	case toBranch:
		req, err := script.ParseBranchRequest(payload)
		e.Txn = req.Txn
		if err == nil && req.Action == script.Operate {
			e.uses(e.To, &req.Op)
		}
		e.Content = strings.TrimSpace(strings.TrimPrefix(e.Content, e.Txn))
	default:
		for line := range strings.Lines(string(payload)) {
			if c, err := script.Parse(line); err == nil && c.Action == script.Operate {
				e.uses(c.Op.Branch, &c.Op)
			}
		}
	}
	return e
}

// Text returns the start of a plain-text payload as one safe line.
func Text(payload []byte) string {
	text, more := string(payload[:min(len(payload), maxTextBytes)]), ""
	if len(payload) > maxTextBytes {
		text, more = strings.ToValidUTF8(text, ""), "..."
	}
	var lines []string
	for line := range strings.Lines(text) {
		lines = append(lines, safe.Text(strings.TrimSpace(line)))
	}
	return strings.Join(slices.DeleteFunc(lines, func(line string) bool { return line == "" }), "; ") + more
}
