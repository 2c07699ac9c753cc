package node

import (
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

	Commits uint64            `json:"commits"`
	Aborts  map[string]uint64 `json:"aborts,omitempty"` // by cause; coordinators only

	// Open counts transactions that are running, and Remembered those that have ended but cannot be
	// forgotten yet. Both drain to zero in an idle cluster.
	Open       int `json:"open"`
	Remembered int `json:"remembered"`
	InDoubt    int `json:"in_doubt"`

	// Coordinators only.
	Sessions int `json:"sessions,omitempty"`

	// Branches only.
	Durable   bool   `json:"durable,omitempty"`
	Epoch     uint64 `json:"epoch,omitempty"`
	Keys      int    `json:"keys,omitempty"`
	Locked    int    `json:"locked,omitempty"` // keys that have a holder
	Waiting   int    `json:"waiting,omitempty"`
	LockWaits uint64 `json:"lock_waits,omitempty"`
	Appends   uint64 `json:"log_appends,omitempty"`
	LogBytes  uint64 `json:"log_bytes,omitempty"`
	Snapshots uint64 `json:"snapshots,omitempty"`

	// With detail only. Truncated tells that there were more locks than fit in one NATS message.
	Locks     []LockReport `json:"locks,omitempty"`
	Truncated bool         `json:"truncated,omitempty"`
}

// LockReport is one locked key.
type LockReport struct {
	Name    string        `json:"name"`
	Holders []PartyReport `json:"holders"`
	Waiters []PartyReport `json:"waiters,omitempty"`
}

// PartyReport is a transaction that holds a lock or waits for it.
type PartyReport struct {
	Txn   string        `json:"txn"`
	Mode  string        `json:"mode"`
	State string        `json:"state"`
	Age   time.Duration `json:"age_ns"`
}
