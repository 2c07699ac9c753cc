package machines

import (
	"bytes"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

// interceptor holds, drops, copies and shows messages, as a script's commands say.
type interceptor struct {
	world    *sim.World
	out      *output
	isClient func(name string) bool

	rules       []rule
	held        []func() // each delivers one message
	memoryVoter bool
	tracing     bool
}

// rule does something to each message that shows with a text in it. Action is the command that has made it.
type rule struct {
	action, text string
	matched      bool
}

// release ends all rules, and delivers what they have held or copied. It shows those that have met no message: such a rule
// is either a guard against what a mutant would send, or out of date.
func (i *interceptor) release() {
	for _, r := range i.rules {
		if !r.matched && r.action != "mute" {
			i.out.printf("unmatched: %s %s", r.action, r.text)
		}
	}
	for _, deliver := range i.held {
		deliver()
	}
	i.rules, i.held, i.memoryVoter = nil, nil, false
}

// actionFor returns what the last of the matching rules says, or "".
func (i *interceptor) actionFor(from, to *sim.Process, content string, housekeeping bool) (action string) {
	line := from.Name + " -> " + to.Name + ": " + content
	for n, r := range i.rules {
		if strings.Contains(line, r.text) && housekeeping == (r.action == "mute") {
			action, i.rules[n].matched = r.action, true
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

func (i *interceptor) intercept(from, to *sim.Process, p *node.Packet, deliver func()) bool {
	if i.memoryVoter && i.addMemoryVoter(to, p) {
		return true
	}
	action := ""
	if !bus.IsFrame(p.Data) {
		action = i.actionFor(from, to, string(p.Data), false)
	}
	for _, m := range messagesOf(p) {
		if match := i.actionFor(from, to, m.Content(), false); match != "" {
			action = match
		}
		if i.tracing && !i.isClient(from.Name) && !i.isClient(to.Name) {
			i.out.printf("  %s -> %s: %s%s", from.Name, to.Name, m.String(), map[bool]string{true: " (" + action + ")"}[action != ""])
		}
	}
	if action == "hold" || action == "copy" {
		i.held = append(i.held, deliver)
	}
	return action == "hold" || action == "drop"
}

// addMemoryVoter delivers an edited copy of a PREPARE, and reports false for any other message.
func (i *interceptor) addMemoryVoter(to *sim.Process, p *node.Packet) bool {
	messages := messagesOf(p)
	if len(messages) != 1 || messages[0].End != bus.EndPrepare {
		return false
	}
	m := &messages[0]
	m.Tokens = append(m.Tokens, bus.FencingToken{Branch: "M", Epoch: node.FirstMemoryEpoch})
	e := bus.NewEncoder(m.Txn.Coord, i.world.MaxPayload, func(_ []string, payload []byte) {
		edited := &node.Packet{Subject: p.Subject, Reply: p.Reply, Data: bytes.Clone(payload)}
		i.world.After(0, func() { to.Forge(edited) })
	})
	e.Add(m)
	e.Flush()
	return true
}

func (i *interceptor) interceptHousekeeping(from, to *sim.Process, p *node.Packet, _ func()) bool {
	if len(i.rules) == 0 {
		return false
	}
	for _, m := range messagesOf(p) {
		if i.actionFor(from, to, m.Content(), true) != "" {
			return true
		}
	}
	return false
}
