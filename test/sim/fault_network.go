package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// recentMessages is about how many are kept to be repeated.
const recentMessages = 64

// networkFaults is the faults of the network that go beyond a single message's.
type networkFaults struct {
	*World
	cluster *cluster
	load    *load

	heldUntil map[*Process]time.Duration // by sender
	recent    []sent                     // the latest messages of transactions
	quietAt   time.Duration              // when the last held message has been let go
	ended     bool
}

type sent struct {
	to     *Host
	packet *node.Packet
}

// intercept remembers a message of a transaction, and reports whether it holds that up.
func (f *networkFaults) intercept(from, to *Process, packet *node.Packet, deliver func()) bool {
	if isTextRequest(packet) {
		return false
	}
	f.recent = append(f.recent[max(len(f.recent)-recentMessages, 0):], sent{to.Host, packet})
	held := f.now < f.heldUntil[from]
	if held {
		f.After(f.heldUntil[from]-f.now, deliver)
	}
	return held
}

// holdMessages delays what a process sends about transactions. Its heartbeats pass, so nobody suspects it.
func (f *networkFaults) holdMessages(p *Process, d time.Duration) {
	f.Note(p.Name, "has all but its heartbeats held up for %v", d)
	f.heldUntil[p] = f.now + d
	f.quietAt = max(f.quietAt, f.now+d+time.Millisecond)
}

// repeatRecent gives a node late copies of what its host was sent. It is for one that has restarted, or is forgetting a transaction.
func (f *networkFaults) repeatRecent(p *Process) {
	isReceiver := func(s subscriber) bool { return s.Process == p }
	for _, s := range f.recent {
		if !f.ended && s.to == p.Host && f.Chance(0.5) && slices.ContainsFunc(f.Net.subs[s.packet.Subject], isReceiver) {
			f.Net.send(p, s.packet, f.Between(time.Millisecond, 20*time.Millisecond))
		}
	}
}

// cutOneWay loses the messages from one host to another. Given one host twice, it loses all to it, or all from it.
func (f *networkFaults) cutOneWay(from, to *Host, d time.Duration) {
	if from == to && f.Chance(0.5) {
		from = nil
	} else if from == to {
		to = nil
	}
	f.Note("", "messages from %s to %s are lost for %v", nameOf(from), nameOf(to), d)
	f.Net.Cut(from, to, d)
}

func nameOf(h *Host) string {
	if h == nil {
		return "anywhere"
	}
	return h.Name
}

// split partitions the hosts in two for long enough that a branch gets an owner on each side, while both can reach
// its log. The clients slow down, so that they still have work then.
func (f *networkFaults) split() {
	d := f.Between(5*time.Second, 9*time.Second)
	var sides [2][]*Host
	side, alternate := f.Rand.IntN(2), f.Chance(0.7)
	// A branch's processes are neighbours in the list, and so are the coordinators. To alternate gives each side one of each.
	assign := func(h *Host) int {
		if alternate {
			side = 1 - side
		} else {
			side = f.Rand.IntN(2)
		}
		sides[side] = append(sides[side], h)
		f.Note(h.Name, "is on side %d of a split for %v", side, d)
		return side
	}
	for _, sl := range f.cluster.slots {
		assign(sl.Host)
	}
	// A former owner finds out at its first append, so only readers can meet it for long.
	readingSide := f.Rand.IntN(3) // or neither
	for _, driver := range f.load.drivers {
		if assign(driver.host) == readingSide {
			driver.readsUntil = f.now + d
		}
	}
	for _, a := range sides[0] {
		for _, b := range sides[1] {
			f.Net.Partition(a, b, d)
		}
	}
	f.load.pace.slowUntil = f.now + d
	f.load.extend(24)
}
