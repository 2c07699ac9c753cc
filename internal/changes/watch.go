package changes

import "time"

// PollTime is how long a branch keeps a Request for which it has no change yet.
const PollTime = time.Second

// Request asks a branch for its changes from a number on.
type Request struct {
	// From is zero for the oldest that is kept. Without it the Answer only says which is next.
	From *uint64 `json:"from,string,omitempty"`
	// At is that of the Answer before. It spares a search.
	At uint64 `json:"at,string,omitempty"`
	// Prefix starts the names that are wanted, without their branch.
	Prefix string `json:"prefix,omitempty"`
}

// Answer has those of the changes before Next that were asked for, or an Error.
type Answer struct {
	Changes []Change `json:"changes"` // first, or an Error would look like a stream's refusal
	Next    uint64   `json:"next,string,omitempty"`
	At      uint64   `json:"at,string,omitempty"`
	Error   *Error   `json:"error,omitempty"`
}

// Error is why a Request has no changes.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

// The codes of an Error. Asking again can help with the last two.
const (
	Gone        = "changes_gone"
	Invalid     = "invalid"
	Busy        = "busy"
	Unavailable = "unavailable"
)
