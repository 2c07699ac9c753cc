package books

import (
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// Reads gathers what one request has read. The zero value is empty.
type Reads struct {
	Values []bus.Value
	Bytes  int       // towards bus.MaxReadBytes
	long   *longRead // where an operation on a range goes on, until it ends
}

// Place is how far an operation on a range has come. Each call that has some of a slice, and is put off again, moves it on.
type Place struct {
	rest   store.Span
	locked bool
}

// Place returns that of the operation under way.
func (r *Reads) Place() Place {
	if r.long == nil {
		return Place{}
	}
	return Place{r.long.rest, r.long.locked}
}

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
