package books

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// Reads gathers what one request has read. The zero value is empty.
type Reads struct {
	Values []bus.Value
	Bytes  int       // towards bus.MaxReadBytes
	long   *longRead // while an operation is unfinished
}

// Unfinished reports whether the latest operation has stopped at the end of a slice.
func (r *Reads) Unfinished() bool { return r.long != nil }

// Add adds a value that the books have not read themselves, or returns why it is too much.
func (r *Reads) Add(v bus.Value, branch string, op *bus.Op) *bus.Failure {
	return r.add(v).failure(branch, op)
}

func (r *Reads) add(v bus.Value) refusal {
	r.Bytes += v.Size()
	if r.Bytes > bus.MaxReadBytes {
		r.Values = nil // there is no use in sending that much with a refusal
		return refusal{cause: bus.TooLarge, detail: limits.TooMuchRead}
	}
	r.Values = append(r.Values, v)
	return refusal{}
}
