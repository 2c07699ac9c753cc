package branch

import (
	"context"
	"errors"
	"fmt"

	"github.com/txbus/txbus/branch/internal/stream"
	"github.com/txbus/txbus/bus/safe"
)

// Sync is what an operator declares of NATS: whether it has a message on disk when it acknowledges it. No ordinary account can ask.
type Sync string

// The zero Sync declares nothing.
const (
	// SyncAlways tells that every server with JetStream has `sync_interval: always`.
	SyncAlways Sync = "always"
	// SyncUnsafe accepts that a power cut can lose commits. The branch's status warns of it.
	SyncUnsafe Sync = "unsafe"
)

// UnmarshalText accepts always and unsafe.
func (s *Sync) UnmarshalText(text []byte) error {
	*s = Sync(text)
	return s.check()
}

func (s *Sync) check() error {
	if *s != "" && *s != SyncAlways && *s != SyncUnsafe {
		return fmt.Errorf("unknown word %s on whether NATS syncs: use always or unsafe", safe.Brief(string(*s)))
	}
	return nil
}

var errSyncUnknown = errors.New("it is not known whether NATS has a commit on disk when it acknowledges it, and by default it has not: " +
	"put `" + stream.SyncSetting + "` in the config of each NATS server (that of txbus up has it), and give " +
	"--nats-monitor URL[,URL] to have that checked, or --nats-sync always to vouch for it, or --nats-sync unsafe to risk commits in a power cut " +
	"(in Go, NATSMonitor or NATSSync)")

// chooseStorage makes the branch durable unless it is to be in memory.
func (c *Config) chooseStorage() error {
	if c.Durable && c.InMemory {
		return errors.New("a branch cannot be both Durable and InMemory")
	}
	c.Durable = !c.InMemory
	return c.NATSSync.check()
}

// checkSyncKnown fails for a durable branch that has no way to know what an acknowledgement means.
func (c *Config) checkSyncKnown(ctx context.Context, log *stream.Log) error {
	if c.InMemory || c.NATSSync != "" || len(c.NATSMonitor) > 0 {
		return nil
	}
	err := log.CheckJetStream(ctx) // the more basic fault
	if err == nil {
		err = errSyncUnknown
	}
	return fmt.Errorf("branch %s cannot start: %w", c.Name, err)
}
