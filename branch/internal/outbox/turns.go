package outbox

import (
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// turnPuts is how many puts a turn may have.
var turnPuts = threshold.New("outbox.turnPuts", 64, 1, 2)

// turnPatience is how long a branch waits for its turn before it goes ahead without.
const turnPatience = time.Second

// turns asks for turns at the stream. A turn is a short advisory lease, which a coordinator gives to one branch at a time. Of two puts
// at once one would be refused, and plain subscribers would see it twice. Nothing else depends on turns.
type turns struct {
	branch *relay.Branch
	giver  func() string // returns the coordinator's subject, or ""

	ticket  uint64        // numbers the requests
	from    string        // the subject that the latest went to, or ""
	waiting bool          // for the grant
	until   time.Duration // when that wait ends
	puts    int           // in this turn; a put of several events counts for more
}

// request asks for a turn, and reports whether there is a coordinator to wait for.
func (t *turns) request() bool {
	t.from = t.giver()
	if t.from != "" {
		t.ticket++
		t.waiting, t.until = true, t.branch.Now().Mono+turnPatience
		t.branch.Port.Send(t.from, &bus.Message{Kind: bus.KindTurn, Seq: t.ticket})
	}
	return t.waiting
}

// awaits reports whether a grant is the one that is waited for.
func (t *turns) awaits(ticket uint64) bool { return t.waiting && ticket == t.ticket }

func (t *turns) begin() { t.waiting, t.puts = false, 0 }

// spend counts a put of so many events.
func (t *turns) spend(events int) { t.puts += min(events, t.branch.Thresholds.Of(leastBatch)) }

func (t *turns) usedUp() bool { return t.puts >= t.branch.Thresholds.Of(turnPuts) }

// yield gives the turn back.
func (t *turns) yield() {
	if t.from != "" {
		t.branch.Port.Send(t.from, &bus.Message{Kind: bus.KindYield, Seq: t.ticket})
	}
}
