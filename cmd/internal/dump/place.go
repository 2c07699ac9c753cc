package dump

import "fmt"

// Place is where an entry is in its file.
type Place struct {
	Line int
	// Ordinal counts entries from 1. It is set only where several share a line, as in JSON that is not indented.
	Ordinal int
}

func (p Place) String() string {
	if p.Ordinal > 0 {
		return fmt.Sprintf("line %d, entry %d", p.Line, p.Ordinal)
	}
	return fmt.Sprintf("line %d", p.Line)
}
