package relay

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// slowTime is the age from which a backlog that does shrink draws a warning.
const slowTime = 10 * time.Second

// Backlog is the size of what has yet to be stored in a stream, and how storing it is going. Make one with NewBacklog.
type Backlog struct {
	branch *Branch
	what   string

	// Count and Bytes are of the events or changes that wait.
	Count int
	Bytes int64
	// Stored counts those that this owner has stored, and Refused the transactions that Admit has turned away.
	Stored, Refused uint64
	// Limits is the stream's latest description. Its ID is zero until there has been one.
	Limits node.StreamResult
	Tries  Tries
}

// NewBacklog returns an empty one of what, which is "events" or "changes".
func NewBacklog(branch *Branch, what string) *Backlog {
	return &Backlog{branch: branch, what: what, Tries: Tries{branch: branch, what: what}}
}

// Trouble says why nothing has been stored for a while, or is empty.
func (b *Backlog) Trouble() string { return b.Tries.trouble() }

// MessageLimit returns the most that one message may hold, as far as that is known.
func (b *Backlog) MessageLimit() int {
	const headers = 512
	if size := b.Limits.MaxBytes; size > 0 {
		return min(b.branch.MessageBytes(), int(size)-min(headers, int(size)/2))
	}
	return b.branch.MessageBytes()
}

// Admit returns why a transaction may not add to the backlog, or nil.
func (b *Backlog) Admit(limit int64) *bus.Failure {
	if b.Bytes < limit {
		return nil
	}
	b.Refused++
	detail := fmt.Sprintf("branch %s has %d %s that are not stored yet, and is at its --max-backlog", b.branch.Name, b.Count, b.what)
	if why := b.Trouble(); why != "" {
		detail += ": " + why
	}
	return &bus.Failure{Cause: bus.Busy, Branch: b.branch.Name, Detail: detail}
}

// Describe returns the backlog's report, and adds what is amiss to the branch's. Oldest is when its first part was added, and
// obstacle any cause of trouble besides the stream.
func (b *Backlog) Describe(r *nodereport.Report, limit int64, oldest time.Duration, obstacle string) *nodereport.Backlog {
	report := &nodereport.Backlog{Count: b.Count, Bytes: b.Bytes, Limit: limit, Refused: b.Refused, Stored: b.Stored, Trouble: cmp.Or(b.Trouble(), obstacle)}
	if b.Count > 0 {
		report.Age = b.branch.Now().Mono - oldest
	}
	switch {
	case report.Trouble != "":
		r.Problems = append(r.Problems, fmt.Sprintf("its %s cannot be stored, and %d wait: %s", b.what, b.Count, report.Trouble))
	case report.Age >= slowTime:
		r.Warnings = append(r.Warnings, fmt.Sprintf("its %s are stored %v late, and %d wait", b.what, report.Age.Round(time.Second), b.Count))
	}
	if b.Bytes >= limit {
		r.Problems = append(r.Problems, fmt.Sprintf("its backlog of %s is at --max-backlog, so transactions that would add to it are told busy", b.what))
	}
	return report
}
