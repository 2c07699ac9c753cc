package nodereport

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
)

// Report is a node's description of itself. It travels as JSON, in answer to a request on the
// Inspect subject.
type Report struct {
	Name      string        `json:"name"`
	Role      string        `json:"role"`
	Policy    bus.Policy    `json:"deadlock"`
	Uptime    time.Duration `json:"uptime_ns"`
	Trouble   string        `json:"trouble,omitempty"`
	Malformed uint64        `json:"malformed"`
	// Offline is why the node cannot reach NATS. Only a report within its own process has that.
	Offline string `json:"-"`
	// Stopping tells that it has been told to stop, and is finishing its work or handing its branch over.
	Stopping bool `json:"stopping,omitempty"`

	// Problems make the cluster unhealthy, though the node goes on, and Warnings do not. Unsure tells that the node
	// is still finding out, and should be asked again.
	Problems []string `json:"problems,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	Unsure   bool     `json:"unsure,omitempty"`

	Commits uint64            `json:"commits"`
	Aborts  map[string]uint64 `json:"aborts,omitempty"` // by cause; coordinators only

	// Open counts transactions that are running, and Remembered those that have ended but cannot be
	// forgotten yet. Both drain to zero in an idle cluster.
	Open       int `json:"open"`
	Remembered int `json:"remembered"`
	InDoubt    int `json:"in_doubt"`
	// ResultBytes is how much of its budget for results is taken. That drains too.
	ResultBytes int `json:"result_bytes,omitempty"`

	// Latency is that of commits at a coordinator, from the request to the decision, and of appends at a branch.
	Latency Histogram `json:"latency"`
	// Effort is reported only within its own process.
	Effort Effort `json:"-"`
	// Process tells which nodes share one, and HeapBytes is its live heap.
	Process   string `json:"process"`
	HeapBytes uint64 `json:"heap_bytes"`

	// Coordinators only.
	Slow     uint64   `json:"slow_transactions,omitempty"`
	Sessions int      `json:"sessions,omitempty"`
	Up       []string `json:"up,omitempty"`   // the branches that it can use
	Down     []string `json:"down,omitempty"` // the others that it knows of
	// DownLogs has the log of each durable branch among those, which is all zeros if it is not known.
	DownLogs map[string]string   `json:"down_logs,omitempty"`
	Silent   []SilentCoordinator `json:"silent_coordinators,omitempty"`

	// Branches only.
	Durable     bool   `json:"durable,omitempty"`
	Epoch       uint64 `json:"epoch,omitempty"`
	Keys        int    `json:"keys,omitempty"`
	Locked      int    `json:"locked,omitempty"` // keys and ranges that have a holder
	Waiting     int    `json:"waiting,omitempty"`
	LockWaits   uint64 `json:"lock_waits,omitempty"`
	Appends     uint64 `json:"log_appends,omitempty"`
	LogBytes    uint64 `json:"log_bytes,omitempty"`
	Checkpoints uint64 `json:"snapshots,omitempty"` // released programs read it under this name

	// Restoring tells that it refuses all but a restore, which has not finished.
	Restoring bool `json:"restoring,omitempty"`

	// Expiring counts the keys that have an expiry, and Expired those that this owner has expired.
	Expiring int    `json:"expiring_keys,omitempty"`
	Expired  uint64 `json:"expired_keys,omitempty"`

	// KeyBytes is what the idempotency keys count for. While KeysFull, new ones are refused.
	IdempotencyKeys int    `json:"idempotency_keys,omitempty"`
	KeyBytes        int64  `json:"idempotency_key_bytes,omitempty"`
	MaxKeyBytes     int64  `json:"max_idempotency_key_bytes,omitempty"`
	KeysFull        bool   `json:"idempotency_keys_full,omitempty"`
	KeysRefused     uint64 `json:"idempotency_keys_refused,omitempty"`

	// Snapshots is how many snapshots it keeps, SnapshotBytes about how much memory they take, and SnapshotAge the oldest's age.
	Snapshots     int           `json:"open_snapshots,omitempty"`
	SnapshotBytes int64         `json:"open_snapshot_bytes,omitempty"`
	SnapshotAge   time.Duration `json:"oldest_snapshot_ns,omitempty"`

	// Events is nil until the branch has had one, and Changes unless it keeps history.
	Events  *Backlog `json:"events,omitempty"`
	Changes *Backlog `json:"changes,omitempty"`

	// Owners of a durable branch only. Roster is the branches in its register.
	Log    *LogReport `json:"log,omitempty"`
	Roster []string   `json:"roster,omitempty"`

	// Following is nil but for a standby that keeps a copy of the branch. Keys then counts that copy's.
	Following *Following `json:"following,omitempty"`

	// With detail only, of an owner: the most contended keys, the worst first.
	Contended []Contended `json:"contended,omitempty"`
	// ContendedFor is how far back their counts go. MoreContended tells that some did not fit in one NATS message.
	ContendedFor  time.Duration `json:"contended_for_ns,omitempty"`
	MoreContended bool          `json:"more_contended,omitempty"`

	// With detail only. Truncated tells that there were more locks than fit in one NATS message.
	Locks     []LockReport `json:"locks,omitempty"`
	Truncated bool         `json:"truncated,omitempty"`
}

// IsCoordinator tells a coordinator from a process of a branch.
func (r *Report) IsCoordinator() bool { return r.Role == bus.Coordinator.String() }

// IsOwner reports whether the node is the process that serves its branch.
func (r *Report) IsOwner() bool { return r.Role == bus.Owner.String() }

// Effort is what a node has done for transactions since it started.
type Effort struct {
	// Time is, at a coordinator, that from each request to its answer. At a branch it is that from each transaction's first
	// operation to its end there.
	Time time.Duration
	// Branches only: how many have ended, and how many of those aborted.
	Transactions, Aborted uint64
}

// SilentCoordinator is a coordinator that the reporting one has stopped hearing from, and that is not known to have stopped.
type SilentCoordinator struct {
	Name    string        `json:"name"`
	Process string        `json:"process"`
	For     time.Duration `json:"silent_ns"`
	// Subscribed tells that NATS is known to have its subscriptions still.
	Subscribed bool `json:"subscribed"`
}

// Following is how far a standby is behind its owner.
type Following struct {
	// CaughtUp tells that it could take over at once.
	CaughtUp bool `json:"caught_up"`
	// Entries is how many of the log's entries it knows of and has yet to read. Behind is how long ago it last had them all, or
	// began.
	Entries uint64        `json:"entries_behind"`
	Behind  time.Duration `json:"behind_ns"`
}

// String is for people.
func (f *Following) String() string {
	if f.CaughtUp && f.Entries == 0 {
		return "caught up"
	}
	lag := fmt.Sprintf("%d entries, %v behind", f.Entries, f.Behind.Round(time.Millisecond))
	if f.CaughtUp {
		return "caught up (" + lag + ")"
	}
	return lag
}

// Contended is the lock conflicts on one key.
type Contended struct {
	Name   string        `json:"name"`
	Waits  uint64        `json:"waits"`
	Waited time.Duration `json:"waited_ns"`
	Wounds uint64        `json:"wounds"`
	// Refusals counts the plain-text transactions that found it locked, since those cannot wait.
	Refusals uint64 `json:"refusals"`
	// Waiting is how many of the Waits are still going on.
	Waiting int `json:"waiting"`
}

// conflictCost makes a key count that has many conflicts, however brief.
const conflictCost = time.Millisecond

// Cost is how bad a key is: the time waited, and conflictCost for each wait, wound and refusal.
func (c *Contended) Cost() time.Duration {
	return c.Waited + conflictCost*time.Duration(c.Waits+c.Wounds+c.Refusals)
}

// WorstFirst orders keys by their Cost, and then by name.
func WorstFirst(a, b Contended) int {
	return cmp.Or(cmp.Compare(b.Cost(), a.Cost()), cmp.Compare(a.Name, b.Name))
}

// LogReport describes a branch's log.
type LogReport struct {
	ID     string `json:"id"`
	Stream string `json:"stream"`
	// Replicas is how many copies it should have, and Current how many are up to date.
	Replicas int   `json:"replicas"`
	Current  int   `json:"replicas_current"`
	Bytes    int64 `json:"bytes"`
	// Room is how many more bytes JetStream would take, or -1 if no limit is known.
	Room int64 `json:"room_bytes"`
	// Strays counts the messages on its subject, and on its subject in the register, that were not txbus's.
	Strays uint64 `json:"strays,omitempty"`
}

// Backlog is a branch's events or changes that have yet to be stored in their stream.
type Backlog struct {
	Count int           `json:"backlog"`
	Bytes int64         `json:"backlog_bytes"`
	Age   time.Duration `json:"oldest_ns"`
	// Limit is the size from which transactions that would add to it are Refused.
	Limit   int64  `json:"backlog_limit_bytes"`
	Refused uint64 `json:"refused"`
	// Stored counts what this owner has stored.
	Stored uint64 `json:"stored"`
	// Unverified tells that some of its events may be in the stream already, which the owner has yet to read back.
	Unverified bool `json:"unverified,omitempty"`
	// Strays counts the messages in their stream that are not txbus's own, and that this owner has passed over.
	Strays uint64 `json:"strays,omitempty"`
	// Trouble is why the backlog does not shrink, or "".
	Trouble string `json:"trouble,omitempty"`
}

// LockReport is one locked key or range.
type LockReport struct {
	Name    string              `json:"name"`
	Holders []LockRequestReport `json:"holders"`
	Waiters []LockRequestReport `json:"waiters,omitempty"`
}

// LockRequestReport is a transaction that holds a lock or waits for it.
type LockRequestReport struct {
	Txn   string        `json:"txn"`
	Mode  string        `json:"mode"`
	State string        `json:"state"`
	Age   time.Duration `json:"age_ns"`
	// WaitsFor is one of the transactions that a waiter waits for. Missing is the participant whose answer one in doubt needs.
	WaitsFor string `json:"waits_for,omitempty"`
	Missing  string `json:"missing,omitempty"`
}
