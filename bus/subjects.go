package bus

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus/safe"
)

// Any stands in a subject for whichever coordinator the queue group picks.
const Any = "any"

// Subjects names the subjects of one deployment. The zero value has no prefix.
//
// Transactions travel under branch.> and coord.>. Everything else travels under txbus.>, so that a
// tracer on the first two sees nothing when no transaction runs.
type Subjects struct{ prefix string }

// NewSubjects returns the subjects under prefix, which may be empty.
func NewSubjects(prefix string) (Subjects, error) {
	if prefix == "" {
		return Subjects{}, nil
	}
	tokens := strings.Split(prefix, ".")
	bad := slices.ContainsFunc(tokens, func(t string) bool { return safe.Token(t) != nil })
	if bad || len(prefix) > maxPrefixBytes || prefix[0] == '_' {
		return Subjects{}, fmt.Errorf("bad prefix %s: use up to %d letters, digits, -, _ and inner dots, and no leading _",
			safe.Brief(prefix), maxPrefixBytes)
	}
	return Subjects{prefix + "."}, nil
}

// Ops carries requests to a branch.
func (s Subjects) Ops(branch string) string { return s.prefix + "branch." + branch + ".ops" }

// Inbox carries results, votes and wounds to a coordinator.
func (s Subjects) Inbox(coord string) string { return s.prefix + "coord." + coord + ".inbox" }

// Session carries a client's requests to a coordinator, or to Any.
func (s Subjects) Session(coord string) string { return s.prefix + "coord." + coord + ".session" }

// Run carries a whole transaction as plain text to any coordinator.
func (s Subjects) Run() string { return s.prefix + "coord.any.run" }

// BranchControl carries probes and other control messages to a branch's owner and its standbys.
func (s Subjects) BranchControl(branch string) string { return s.prefix + "txbus.branch." + branch }

// Process reaches one process of a durable branch, and no other.
func (s Subjects) Process(branch string, instance uint64) string {
	return s.BranchControl(branch + "-" + strconv.FormatUint(instance, 16))
}

// CoordControl carries heartbeats and other control messages from branches to a coordinator.
func (s Subjects) CoordControl(coord string) string { return s.prefix + "txbus.coord." + coord }

// SessionControl carries a client's heartbeats and probes to a coordinator. Every coordinator
// listens on the one for Any.
func (s Subjects) SessionControl(coord string) string { return s.prefix + "txbus.session." + coord }

// Detector carries wait reports to the deadlock detector in a coordinator.
func (s Subjects) Detector(coord string) string { return s.prefix + "txbus.detector." + coord }

// CoordBeats carries the coordinators' heartbeats to every node.
func (s Subjects) CoordBeats() string { return s.prefix + "txbus.beat.coords" }

// BranchBeats carries the announcement of a new branch owner to every coordinator.
func (s Subjects) BranchBeats() string { return s.prefix + "txbus.beat.branches" }

// Inspect asks every node to describe itself.
func (s Subjects) Inspect() string { return s.prefix + "txbus.inspect" }

// Log carries appends to a branch's JetStream stream.
func (s Subjects) Log(branch string) string { return s.prefix + "txbus.log." + branch }

// Event carries the events that are published with a subject. With ">" it matches them all.
func (s Subjects) Event(subject string) string { return s.prefix + "txbus.events." + subject }

// Changes carries a durable branch's changes to their JetStream stream.
func (s Subjects) Changes(branch string) string { return s.prefix + "txbus.changes." + branch }

// Watch carries requests for a branch's changes to its owner.
func (s Subjects) Watch(branch string) string { return s.prefix + "txbus.watch." + branch }
