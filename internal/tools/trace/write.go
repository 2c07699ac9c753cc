package trace

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"

	"github.com/txbus/txbus/bus"
)

// Writer writes events in some form. It leaves errors to its io.Writer, which should be a bufio.Writer.
type Writer interface {
	Event(e *Event)
	// Dropped tells that n NATS messages were missed at this point.
	Dropped(n int)
}

// Tone is what kind of news an event is.
type Tone string

// The tones.
const (
	Plain Tone = ""
	Good  Tone = "good"
	Wait  Tone = "wait"
	Bad   Tone = "bad"
)

// Tone classifies the event.
func (e *Event) Tone() Tone {
	switch {
	case e.Kind == bus.KindWaiting.String():
		return Wait
	case e.State == bus.Prepared || e.State == bus.Committed || e.Kind == bus.KindCommit.String():
		return Good
	case e.State >= bus.Aborted || e.Kind == bus.KindWound.String() || e.Kind == bus.KindAbort.String() || e.Kind == KindMalformed:
		return Bad
	}
	return Plain
}

type lines struct {
	out                 io.Writer
	colour              bool
	nameWidth, txnWidth int
}

// Lines returns a Writer of one aligned line for each event. Columns widen to fit, and never narrow.
func Lines(out io.Writer, colour bool) Writer {
	return &lines{out: out, colour: colour, nameWidth: len("client-12345678"), txnWidth: len("tx123@A-12345678")}
}

var colours = map[Tone]string{Good: "32", Wait: "33", Bad: "31"}

func (l *lines) paint(code, text string) string {
	if !l.colour || code == "" {
		return text
	}
	return "\x1b[" + code + "m" + text + "\x1b[0m"
}

func (l *lines) Event(e *Event) {
	l.nameWidth, l.txnWidth = max(l.nameWidth, len(e.From), len(e.To)), max(l.txnWidth, len(e.Txn))
	_, _ = fmt.Fprintf(l.out, "%s  %*s -> %-*s  %s  %s\n", l.paint("2", e.Time.Format("15:04:05.000000")), l.nameWidth, e.From,
		l.nameWidth, e.To, l.paint("36", fmt.Sprintf("%-*s", l.txnWidth, e.Txn)), l.paint(colours[e.Tone()], e.Content))
}

func (l *lines) Dropped(n int) { _, _ = fmt.Fprintln(l.out, l.paint(colours[Bad], droppedText(n))) }

func droppedText(n int) string {
	return fmt.Sprintf("dropped %d NATS messages: the tap cannot keep up", n)
}

type jsonLines struct{ enc *json.Encoder }

// JSON returns a Writer of one JSON object for each line.
func JSON(out io.Writer) Writer { return jsonLines{json.NewEncoder(out)} }

func (j jsonLines) Event(e *Event) { _ = j.enc.Encode(e) }

func (j jsonLines) Dropped(n int) {
	_ = j.enc.Encode(struct {
		Kind    string `json:"kind"`
		Dropped int    `json:"dropped"`
	}{"DROPPED", n})
}

type mermaid struct {
	out     io.Writer
	aliases map[string]string
}

// Mermaid returns a Writer of a sequence diagram, which is valid wherever it stops.
func Mermaid(out io.Writer) Writer {
	_, _ = fmt.Fprintln(out, "sequenceDiagram")
	return &mermaid{out: out, aliases: map[string]string{}}
}

func (m *mermaid) alias(name string) string {
	if m.aliases[name] == "" {
		m.aliases[name] = fmt.Sprint("p", len(m.aliases)+1)
		_, _ = fmt.Fprintf(m.out, "    participant %s as %s\n", m.aliases[name], escapeMermaid(name))
	}
	return m.aliases[name]
}

func (m *mermaid) Event(e *Event) {
	arrow := "->>"
	switch e.Kind {
	case bus.KindWound.String():
		arrow = "-x"
	case bus.KindResult.String(), bus.KindReply.String(), bus.KindOutcome.String(), bus.KindDone.String(), bus.KindWaiting.String():
		arrow = "-->>"
	}
	from, to := m.alias(e.From), m.alias(e.To)
	_, _ = fmt.Fprintf(m.out, "    %s%s%s: %s\n", from, arrow, to, escapeMermaid(strings.TrimSpace(e.Txn+" "+e.Content)))
}

func (m *mermaid) Dropped(n int) {
	over := m.alias("tap")
	_, _ = fmt.Fprintf(m.out, "    Note over %s: %s\n", over, escapeMermaid(droppedText(n)))
}

// escapeMermaid writes as an entity whatever Mermaid, or the HTML that it makes, could take for syntax.
func escapeMermaid(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(" .,@-_/=", r) {
			b.WriteRune(r)
		} else {
			fmt.Fprintf(&b, "#%d;", r)
		}
	}
	return b.String()
}
