package nodereport

import (
	"encoding/json"

	"github.com/txbus/txbus/bus"
)

// What a request on the Inspect subject may have. Any other payload asks for a Report without detail.
const (
	// DetailRequest is the payload that asks for a node's locks and contended keys too.
	DetailRequest = "locks"
	// MaxPayloadHeader gives the max_payload of the requester's NATS server.
	MaxPayloadHeader = "Txbus-Max-Payload"
	// QueueProbe is a payload that one coordinator echoes. NATS gives a member of a queue group its share of the requests for as
	// long as it is connected, even if its process is paused. So coordinators also form a queue group on the Inspect subject,
	// where an operator can measure how many requests get lost that way.
	QueueProbe = "queue"
)

// versioned is a Report as it travels. Its name, role and protocol stay the same in all versions.
type versioned struct {
	Report
	Protocol uint64 `json:"protocol"`
}

// Encode returns the report as JSON, with as much of its detail as fits in limit bytes. The rest of it is never left out.
func (r Report) Encode(limit int) ([]byte, error) {
	for {
		text, err := json.Marshal(versioned{r, bus.Version})
		if err != nil || len(text) <= limit || !r.shorten(len(text)) {
			return text, err
		}
	}
}

// shorten halves one of the lists in a report of this size. The contended keys may keep a third of it, so that neither list
// crowds the other out. It reports false if there is no detail left.
func (r *Report) shorten(size int) bool {
	contended, _ := json.Marshal(r.Contended) // it always marshals
	switch {
	case len(r.Locks) > 0 && 3*len(contended) < size:
		r.Locks, r.Truncated = r.Locks[:len(r.Locks)/2], true
	case len(r.Contended) > 0:
		r.Contended, r.MoreContended = r.Contended[:len(r.Contended)/2], true
	case r.ContendedFor != 0:
		r.ContendedFor, r.MoreContended = 0, false
	default:
		return false
	}
	return true
}

// DecodeReport returns a report and its sender's protocol version. Of another version's report it reads only the name and
// the role. It reports false for an answer that is not a node's: anybody may answer, and a stream that covers the subject does.
func DecodeReport(data []byte) (report Report, version uint64, ok bool) {
	stable := struct {
		Name, Role string
		Protocol   uint64
	}{Protocol: 1} // version 1 leaves the field out
	if json.Unmarshal(data, &stable) != nil || stable.Name == "" || stable.Role == "" {
		return Report{}, 0, false
	}
	if stable.Protocol != bus.Version {
		return Report{Name: stable.Name, Role: stable.Role}, stable.Protocol, true
	}
	err := json.Unmarshal(data, &report)
	return report, bus.Version, err == nil
}
