package feed

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/internal/nodereport"
)

// strayLogTime is the least time between two lines about strays in the process's log.
const strayLogTime = 10 * time.Second

// strays counts the stray messages on the branch's subject that this owner has skipped.
type strays struct {
	count, logged uint64
	last          uint64 // the stream sequence of the latest
	countedTo     uint64 // a message up to there is being read for the second time
	logAt         time.Duration
}

func (s *strays) note(at uint64) {
	if at > s.countedTo {
		s.count++
		s.last, s.countedTo = at, at
	}
}

func (s *strays) log(b *relay.Branch) {
	if now := b.Now().Mono; s.count > s.logged && now >= s.logAt {
		b.Logger.Warn("the stream of changes has messages that are not the branch's own, which are passed over",
			"branch", b.Name, "subject", b.Subjects.Changes(b.Name), "count", s.count, "last", s.last)
		s.logged, s.logAt = s.count, now+strayLogTime
	}
}

func (s *strays) describe(b *relay.Branch, r *nodereport.Report) {
	if s.count == 0 || r.Changes == nil {
		return
	}
	r.Changes.Strays = s.count
	r.Warnings = append(r.Warnings, fmt.Sprintf("something else publishes on %s: it has passed over %d of the stream's messages, the last being number %d",
		b.Subjects.Changes(b.Name), s.count, s.last))
}
