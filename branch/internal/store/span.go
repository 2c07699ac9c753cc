package store

// Span is the names from From up to, but without, To.
type Span struct{ From, To string }

// Prefixed returns the span of the names that start so. Names are UTF-8, which has no byte 0xff.
func Prefixed(prefix string) Span { return Span{prefix, prefix + "\xff"} }

// Empty reports whether no name is in the span.
func (s Span) Empty() bool { return s.From >= s.To }

// Has reports whether a name is in the span.
func (s Span) Has(name string) bool { return s.From <= name && name < s.To }

// Covers reports whether all of other is in the span.
func (s Span) Covers(other Span) bool { return s.From <= other.From && other.To <= s.To }

// Meets reports whether no name lies between two spans.
func (s Span) Meets(other Span) bool { return s.From <= other.To && other.From <= s.To }

// Hull returns the least span that covers both.
func (s Span) Hull(other Span) Span { return Span{min(s.From, other.From), max(s.To, other.To)} }

// Past returns what a walk through the span has left after a name.
func (s Span) Past(name string, reverse bool) Span {
	if reverse {
		return Span{s.From, min(s.To, name)}
	}
	return Span{max(s.From, name+"\x00"), s.To}
}

// Through returns what a walk has seen of the span up to a name, with that name.
func (s Span) Through(name string, reverse bool) Span {
	if reverse {
		return Span{max(s.From, name), s.To}
	}
	return Span{s.From, min(s.To, name+"\x00")}
}
