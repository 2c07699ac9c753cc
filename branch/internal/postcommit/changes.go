package postcommit

import (
	"cmp"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
)

// Every owner must derive the same changes from the log, so commits must apply in the order of their records. A sole participant's
// vote applies when it becomes durable, by when other commits may have. So while the feed is on, it gets a commit record too.

var (
	// cacheBytes is how much of its latest changes a durable branch keeps, so that watchers who keep up cost JetStream nothing.
	cacheBytes = threshold.New("feed.cacheBytes", 1<<20, 0, 800)
	// memoryBytes is how much of them a branch in memory keeps, unless Config.HistoryMaxBytes says.
	memoryBytes = threshold.New("feed.memoryBytes", 64<<20, 1500)
)

// highestFirstChange is the highest number that changes can be made to go on from. It leaves room for more than a branch can make.
const highestFirstChange = 1 << 62

// Many transactions share these, which are only read.
var (
	noMetadata record.Metadata
	onlyLate   = record.Extra{Late: true}
)

// Changes has the feed make a change of each write that commits.
type Changes struct {
	Feed *feed.Feed

	host *host
	exec *executor.Executor[*txn.Txn]
}

func newChanges(h *host, branch *relay.Branch, exec *executor.Executor[*txn.Txn]) Changes {
	keep := feed.Config{Age: h.cfg.History, TailBytes: int64(branch.Thresholds.Of(cacheBytes))}
	if !branch.Durable {
		keep.TailBytes = cmp.Or(h.cfg.HistoryMaxBytes, int64(branch.Thresholds.Of(memoryBytes)))
	}
	return Changes{Feed: feed.New(branch, keep, exec), host: h, exec: exec}
}

// Open begins the term, and turns the feed on or off as it is configured. It takes all changes so far for logged, so it must come
// before any commit. It calls commitLeftovers for the sole votes that a former owner has left without their commit record.
func (c *Changes) Open(commitLeftovers func()) {
	c.Feed.Open(c.host.log.Identity(), c.host.proc.Rand)
	c.observe()
	commitLeftovers()
	c.Feed.Close()
	c.observe()
}

// Replay takes one of the feed's own records.
func (c *Changes) Replay(r *pack.Reader) {
	c.Feed.Apply(r)
	c.observe()
}

// observe has the executor tell the feed of every write, if the feed is on.
func (c *Changes) observe() {
	switch {
	case !c.Feed.On():
		c.exec.Observer = nil
	case c.exec.Observer == nil:
		c.exec.Observer = c.Feed.Observe
	}
}

// admit returns why a transaction that is about to vote may not add its changes, or nil.
func (c *Changes) admit(t *txn.Txn) *bus.Failure {
	if !c.Feed.On() {
		return nil
	}
	switch {
	case !t.OnePhase():
	case t.Extra == nil:
		t.Extra = &onlyLate
	default:
		t.Extra.Late = true
	}
	longest := -1
	for _, text := range t.WriteSet.Written {
		longest = max(longest, len(text))
	}
	if longest < 0 || unrecorded(t) {
		return nil
	}
	if !c.Feed.SurelyFits(longest) {
		if f := c.Feed.Check(t.ID, metadataOf(t), t.WriteSet.Written); f != nil {
			return f
		}
	}
	return c.Feed.Admit(c.host.backlogLimit())
}

// CheckpointBytes returns about how much room a checkpoint may need for changes that are not stored, if a transaction commits. It
// is zero for one that writes nothing.
func (c *Changes) CheckpointBytes(t *txn.Txn) int {
	size := 0
	for name, text := range t.WriteSet.Written {
		size += len(name) + len(text)
	}
	switch {
	case size == 0:
		return 0
	case !c.Feed.On(), unrecorded(t):
		return int(c.Feed.Bytes)
	case c.exec.Growth(&t.WriteSet) > 0 || c.Feed.Trouble() != "":
		size += c.exec.Holds() * feed.HoldBytes // they must be able to expire while no change can be stored
	}
	return size + int(c.Feed.Bytes)
}

// BeforeCommit comes just before the executor commits a transaction's writes, also in a replay.
func (c *Changes) BeforeCommit(t *txn.Txn) {
	if t.Extra != nil {
		c.Feed.Renumber(t.Extra.Renumber)
	}
	if unrecorded(t) {
		c.exec.Observer = nil
	}
}

// AfterCommit comes just after, and numbers the changes.
func (c *Changes) AfterCommit(t *txn.Txn) {
	switch {
	case !c.Feed.On():
	case unrecorded(t):
		c.observe()
	default:
		t.Changes = c.Feed.Commit(t.ID, metadataOf(t))
	}
}

// unrecorded reports whether a transaction's writes make no changes.
func unrecorded(t *txn.Txn) bool { return t.Extra != nil && t.Extra.Restore == record.Unrecorded }

// metadataOf returns what the feed may keep. That keeps none of the transaction's events in memory.
func metadataOf(t *txn.Txn) *record.Metadata {
	switch {
	case t.Extra == nil:
		return &noMetadata
	case len(t.Extra.Events) > 0:
		return new(t.Extra.Metadata)
	}
	return &t.Extra.Metadata
}
