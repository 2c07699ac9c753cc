package sim

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/txbus/txbus/internal/node"
)

// StrayKinds are the kinds of message that AddStraysToChanges makes.
var StrayKinds = []string{"text", "answer", "json", "next", "far", "copy", "old-copy", "edited", "foreign"}

// AddStraysToChanges stores other publishers' messages on the subject of a branch's changes. Most kinds are modelled on a real one, and are
// mere text while there is none.
func (js *JetStream) AddStraysToChanges(branch string, kinds ...string) {
	for _, kind := range kinds {
		if !slices.Contains(StrayKinds, kind) {
			js.world.Failf("there is no stray message of the kind %q", kind)
		}
		js.addStrayToChanges(branch, kind)
	}
}

func (js *JetStream) addStrayToChanges(branch, kind string) {
	s, subject := &js.Shared[node.Changes], subjects.Changes(branch)
	s.AddStray(subject)
	m := &s.kept[len(s.kept)-1]
	models := slices.DeleteFunc(slices.Clone(s.Ever), func(m StoredMessage) bool { return (m.Subject == subject) == (kind == "foreign") })
	if kind == "answer" {
		m.Data = []byte(`{"type":"io.nats.jetstream.api.v1.stream_names_response","total":0,"streams":null}`)
	}
	if kind == "text" || kind == "answer" || len(models) == 0 {
		return
	}
	model := models[len(models)-1]
	if kind == "old-copy" {
		model = models[js.world.Rand.IntN(len(models))]
	}
	m.Header, m.Data = maps.Clone(model.Header), model.Data
	span, _ := node.SpanOf(model.Header)
	switch kind {
	case "json":
		m.Header = nil
	case "next", "far":
		span.First = map[string]uint64{"next": span.Last + 1, "far": 1 << 63}[kind]
		span.Last = span.First
		maps.Copy(m.Header, span.Header())
		m.Header.Set("Txbus-After", fmt.Sprint(m.Seq-1))
		m.Data = fmt.Appendf(nil, `[{"seq":"%d","key":"%s.a0","kind":"account","txn":"forged","time":"2030-01-01T00:00:00Z","delta":"7","balance":"7","others":[]}]`,
			span.First, branch)
	case "edited":
		m.Header.Set("Txbus-After", fmt.Sprint(m.Seq-1))
		m.Data = bytes.ReplaceAll(m.Data, []byte(`"balance":"`), []byte(`"balance":"1`))
	}
}

// AddStrayToLog stores another publisher's message in a branch's log, if there is one with room.
func (js *JetStream) AddStrayToLog(branch string, data []byte) {
	s := js.log(branch)
	if s.missing() || s.full(js.Limits, data) {
		return
	}
	s.entries, s.bytes, s.storedAt = append(s.entries, data), s.bytes+storedSize(data), js.now()
}

// AddStrayToRegister puts another publisher's message in the place of a branch's entry in the register, until the next append.
func (js *JetStream) AddStrayToRegister(branch string) {
	if s := js.log(branch); s.used {
		s.strayInRegister = true
	}
}
