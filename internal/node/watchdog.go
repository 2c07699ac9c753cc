package node

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"time"
)

// StallTime is the usual Options.Stall. The largest transaction keeps a node busy for about a second.
const StallTime = 15 * time.Second

// stackBytes bounds the stacks that are logged for a stall.
const stackBytes = 256 << 10

// turns counts the beginnings and the ends of a runner's turns at its machine, and so is odd during one.
type turns struct{ atomic.Uint64 }

// watch ends the runner if one turn goes on for Options.Stall. Its machine then sends no heartbeats and would never end, so
// that nothing would restart its process. A goroutine cannot be killed: it is left behind, with no connection to send on.
//
// It counts its own ticks, so that a process which has been paused is not taken for stuck.
func (r *Runner) watch() {
	ticker := time.NewTicker(Tick)
	defer ticker.Stop()
	var seen uint64
	for stalled := time.Duration(0); stalled < r.options.Stall; stalled += Tick {
		select {
		case <-r.done:
			return
		case <-ticker.C:
		}
		if now := r.turns.Load(); now != seen || now%2 == 0 {
			seen, stalled = now, -Tick
		}
	}
	err := fmt.Errorf("a node has made no progress for %v, and stops so that another process can take over", r.options.Stall)
	stacks := make([]byte, stackBytes)
	r.logger.Error(err.Error(), "stacks", string(stacks[:runtime.Stack(stacks, true)]))
	r.withdraw()
	r.end(err)
}
