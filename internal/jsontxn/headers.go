package jsontxn

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// header is one member of "headers", as its lines.
type header struct{ name, lines string }

// readHeaders returns an event's lines of headers. They are sorted, since many languages write an object's members in any order, and
// a retry must have the same operations.
func (r *Reader) readHeaders() string {
	var headers []header
	room := safe.MaxHeaderBytes
	for r.open('{', fieldHeaders.String()); r.more('}'); {
		h := header{name: string(r.name())}
		if r.peek() != '[' {
			h.lines = r.readHeader(h.name, &room)
		} else {
			for r.skip(); r.more(']'); {
				h.lines += r.readHeader(h.name, &room)
			}
		}
		if h.lines == "" {
			r.fail(fmt.Errorf("the header %s has no value", safe.Brief(h.name)))
		}
		headers = append(headers, h)
	}
	slices.SortFunc(headers, func(a, b header) int { return cmp.Compare(a.name, b.name) })
	var lines strings.Builder
	for i, h := range headers {
		if i > 0 && h.name == headers[i-1].name {
			r.fail(fmt.Errorf("the header %s stands twice: give it a list of values", safe.Brief(h.name)))
		}
		lines.WriteString(h.lines)
	}
	return lines.String()
}

// readHeader reads one value, returns its line, and subtracts the line's length from room.
func (r *Reader) readHeader(name string, room *int) string {
	if r.peek() != '"' {
		r.wrongKind("the header "+safe.Brief(name), "a string, or a list of strings")
		return ""
	}
	value := string(r.scalar())
	line := name + ": " + value + "\n"
	*room -= len(line)
	if *room < 0 {
		r.fail(fmt.Errorf("%w: an event's headers may have %d KiB", bus.ErrLimit, safe.MaxHeaderBytes>>10))
	}
	r.fail(safe.Header(name, value))
	return line
}
