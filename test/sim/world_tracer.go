package sim

import (
	"fmt"
	"hash"
	"hash/fnv"
	"time"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/trace"
)

// tracer writes what a world sends, as txbus tap would, with the simulator's remarks in between.
type tracer struct {
	decoder *trace.Tracer
	out     trace.Writer
	digest  hash.Hash64 // of every packet, also of those that are not written
}

func newTracer(out trace.Writer) *tracer {
	return &tracer{decoder: trace.NewTracer(""), out: out, digest: fnv.New64()}
}

func (t *tracer) note(now time.Duration, who, text string) {
	t.out.Event(&trace.Event{Time: startOfTime.Add(now), From: "***", To: who, Content: text})
}

func (t *tracer) observe(now time.Duration, p *node.Packet) {
	_, _ = fmt.Fprintf(t.digest, "%d %s %q %s", now, p.Subject, p.Lines, p.Data)
	if isHousekeeping(p.Subject) {
		return
	}
	for _, e := range t.decoder.Observe(startOfTime.Add(now), p) {
		if !e.IsHousekeeping() {
			t.out.Event(&e)
		}
	}
}
