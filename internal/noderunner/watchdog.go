package noderunner

import (
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// StallTime is the usual Options.Stall. The largest transaction keeps a node busy for about a second.
const StallTime = 15 * time.Second

// stackBytes bounds the stacks that are logged for a stall.
const stackBytes = 256 << 10

// turns counts the beginnings and the ends of the turns of a runner's loop, and so is odd during one.
type turns struct{ atomic.Uint64 }

// watch is the watchdog: it ends the runner if one turn goes on for Options.Stall. A stuck machine sends no heartbeats but never
// exits, so nothing would restart its process. A goroutine cannot be killed: it is left behind, with no connection to send on.
//
// It counts its own ticks, so that a process which has been paused is not taken for stuck. And it checks once more after it has
// logged the stall: a machine that was only blocked on the logger, as by a paused terminal, goes on when the logger does.
func (r *Runner) watch() {
	for {
		turn, running := r.awaitStall()
		if !running {
			return
		}
		stalled := fmt.Sprintf("a node has made no progress for %v", r.options.Stall)
		stacks := make([]byte, stackBytes)
		r.logger.Error(stalled, "stacks", string(stacks[:runtime.Stack(stacks, true)]))
		time.Sleep(node.Tick)
		if r.turns.Load() == turn {
			r.unregister()
			r.end(errors.New(stalled + ", and stops so that another process can take over"))
			return
		}
	}
}

// awaitStall returns the turn that has taken too long, unless the runner ends first.
func (r *Runner) awaitStall() (turn uint64, running bool) {
	ticker := time.NewTicker(node.Tick)
	defer ticker.Stop()
	for stalled := time.Duration(0); stalled < r.options.Stall; stalled += node.Tick {
		select {
		case <-r.done:
			return 0, false
		case <-ticker.C:
		}
		if now := r.turns.Load(); now != turn || now%2 == 0 {
			turn, stalled = now, -node.Tick
		}
	}
	return turn, true
}
