package sim

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/txbus/txbus/internal/node"
)

// Forgeries are the kinds of message that IntrudeOnChanges makes.
var Forgeries = []string{"text", "answer", "json", "next", "far", "copy", "old-copy", "edited", "foreign"}

// IntrudeOnChanges stores strangers' messages on the subject of a branch's changes. Most kinds are modelled on a real one, and are
// mere text while there is none.
func (d *Disk) IntrudeOnChanges(branch string, kinds ...string) {
	for _, kind := range kinds {
		if !slices.Contains(Forgeries, kind) {
			d.world.Failf("there is no stray message of the kind %q", kind)
		}
		d.forgeChanges(branch, kind)
	}
}

func (d *Disk) forgeChanges(branch, kind string) {
	s, subject := &d.Shared[node.Changes], subjects.Changes(branch)
	s.Intrude(subject)
	m := &s.kept[len(s.kept)-1]
	models := slices.DeleteFunc(slices.Clone(s.Ever), func(m Stored) bool { return (m.Subject == subject) == (kind == "foreign") })
	if kind == "answer" {
		m.Data = []byte(`{"type":"io.nats.jetstream.api.v1.stream_names_response","total":0,"streams":null}`)
	}
	if kind == "text" || kind == "answer" || len(models) == 0 {
		return
	}
	model := models[len(models)-1]
	if kind == "old-copy" {
		model = models[d.world.Rand.IntN(len(models))]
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

// Intrude stores a stranger's message in a branch's log, if there is one with room.
func (d *Disk) Intrude(branch string, data []byte) {
	s := d.stream(branch)
	if s.missing() || s.full(d.Limits, data) {
		return
	}
	s.entries, s.bytes, s.storedAt = append(s.entries, data), s.bytes+weight(data), d.now()
}

// IntrudeOnNote puts a stranger's message in the place of a branch's note, until the next append.
func (d *Disk) IntrudeOnNote(branch string) {
	if s := d.stream(branch); s.claimed {
		s.strayNote = true
	}
}
