package sim

import (
	"encoding/json"
	"strconv"
	"time"

	"github.com/txbus/txbus/internal/changes"
)

// Watcher follows a branch's changes from the first on, as Client.Watch does.
type Watcher struct {
	// Changes is what it has been given, and Err why it has stopped, or nil.
	Changes []changes.Change
	Err     *changes.Error
	// Idle counts the answers in a row that had nothing new.
	Idle int

	caller   *Caller
	branch   string
	from, at uint64
	asked    int
	stopped  bool
}

// StartWatcher has a caller watch a branch.
func (c *Caller) StartWatcher(branch string, from uint64) *Watcher {
	w := &Watcher{caller: c, branch: branch, from: from}
	w.ask()
	return w
}

// Stop ends the watch.
func (w *Watcher) Stop() { w.stopped = true }

func (w *Watcher) ask() {
	if w.stopped {
		return
	}
	w.asked++
	world, asked := w.caller.world, w.asked
	again := func() {
		if asked == w.asked {
			w.ask()
		}
	}
	world.After(2*changes.PollTime, again)
	request := `{"from":"` + strconv.FormatUint(w.from, 10) + `","at":"` + strconv.FormatUint(w.at, 10) + `"}`
	w.caller.Ask(subjects.Watch(w.branch), request, func(text string) {
		var answer changes.Answer
		switch err := json.Unmarshal([]byte(text), &answer); {
		case err != nil:
			world.Failf("a watcher is answered with %q: %v", text, err)
		case asked != w.asked || w.stopped:
		case answer.Error == nil:
			if w.Idle++; answer.Next != w.from {
				w.Idle = 0
			}
			w.Changes, w.from, w.at = append(w.Changes, answer.Changes...), answer.Next, answer.At
			w.ask()
		case answer.Error.Code == changes.Unavailable || answer.Error.Code == changes.Busy:
			world.After(100*time.Millisecond, again)
		default:
			w.Err, w.stopped = answer.Error, true
		}
	})
}
