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

// intrudeOnChanges is a fault: strangers' messages, one or a burst. It reports false if it leaves the moment to others.
func (s *scenario) intrudeOnChanges() bool {
	if s.workload.History == 0 || !s.durable || s.Chance(0.85) {
		return false
	}
	branch := pick(s.World, s.workload.Branches...)
	for range pick(s.World, 1, 1, 3, 20) {
		kind := pick(s.World, Forgeries...)
		s.Note(branch, "gets a stray message among its changes: %s", kind)
		s.Disk.IntrudeOnChanges(branch, kind)
	}
	return true
}
