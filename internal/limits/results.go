package limits

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// Branches and coordinators each have a memory budget for the values that requests have read. These are the rules that both
// follow.

// SmallResults is how much memory a request's results may take outside any budget. So a transfer that reads a balance never
// waits behind scans.
var SmallResults = threshold.New("limits.smallResults", 4<<10, 0, 200)

const (
	// ItemMemory is about how much more a value or a row takes in memory than its Size.
	ItemMemory = 72
	// RoomWait is how long a request waits for room in a budget before it is told "busy".
	RoomWait = 5 * time.Second
	// IdleResults is how long results that nobody asks for are kept before a waiting request may evict them. It is longer than the
	// time between two resends of a request, and shorter than RoomWait.
	IdleResults = 3 * time.Second
)

// Memory returns about how much the values take.
func Memory(values []bus.Value) (bytes int) {
	for i := range values {
		bytes += values[i].Size() + ItemMemory*(1+len(values[i].Rows))
	}
	return bytes
}
