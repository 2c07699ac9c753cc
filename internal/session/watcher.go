package session

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Watcher waits until the coordinator's list of branches satisfies a condition.
type Watcher struct {
	// Enough reports whether the wait is over. It is called from time to time, with nil before a coordinator has answered.
	Enough func(branches []bus.Node) bool
	// Done is called once, with the branches or with why they could not be learned.
	Done func(branches []bus.Node, f *bus.Failure)
	// Patient makes it wait for a coordinator beyond Config.Patience, and accept a list that may be incomplete. Otherwise it waits
	// for the complete list, for Config.Patience at most.
	Patient bool

	since time.Duration
}

// Watch starts a Watcher.
func (m *Machine) Watch(now node.Now, w *Watcher) {
	m.now, w.since = now, now.Mono
	if m.stopped {
		w.Done(nil, closed())
		return
	}
	m.watchers = append(m.watchers, w)
	m.scanWatchers()
}

// scanWatchers ends the watchers whose wait is over.
func (m *Machine) scanWatchers() {
	if len(m.watchers) == 0 {
		return
	}
	c := m.preferred()
	c.idle = 0
	m.watchers = slices.DeleteFunc(m.watchers, func(w *Watcher) bool {
		switch listed := c.view != nil && (w.Patient || c.view.incomplete == nil); {
		case listed && w.Enough(c.view.branches):
			w.Done(c.view.branches, nil)
		case c.refused(m.now):
			w.Done(nil, c.versionRefusal)
		case listed || !w.Enough(nil) && (w.Patient || m.now.Mono-max(w.since, c.openedAt) <= m.cfg.Patience):
			return false
		case c.view != nil:
			w.Done(nil, c.view.incomplete)
		default:
			w.Done(nil, m.nobodyAnswers())
		}
		return true
	})
}
