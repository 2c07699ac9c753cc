package detect

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// rig is a detector, with the test as its branches. Transaction n has age n.
type rig struct {
	*Detector
	port    *node.Port
	now     node.Now
	seq     uint64
	asked   []question
	victims []uint64
	// stands tells which edges the branches confirm. Nil loses their answers.
	stands func(bus.Edge) bool
}

type question struct {
	branch string
	bus.Message
}

type flusher struct {
	node.Machine
	d *Detector
}

func (f flusher) Flush(now node.Now) node.State { return node.State{Wake: f.d.Flush(now)} }

func newRig() *rig {
	r := &rig{stands: func(bus.Edge) bool { return true }}
	r.port = node.NewPort(64<<20, func(p *node.Packet) {
		frame, _ := new(bus.Decoder).Decode(p.Data)
		for _, m := range frame.Messages {
			if m.Kind == bus.KindConfirm {
				r.asked = append(r.asked, question{strings.TrimPrefix(p.Subject, "txbus.branch."), m})
			} else if !slices.Contains(r.victims, m.Txn.N) {
				r.victims = append(r.victims, m.Txn.N)
			}
		}
	})
	r.port.Identify("c", "")
	r.Detector = New(r.port, bus.Subjects{}, nil)
	return r
}

// queue reads "key: 1s 2s <- 3x@7 4s@9r": holders, then waiters with the time that their wait began; r is a retry.
func queue(text string) bus.Queue {
	words := strings.Fields(text)
	q := bus.Queue{Name: words[0]}
	list := &q.Holders
	for _, word := range words[1:] {
		if word == "<-" {
			list = &q.Waiters
			continue
		}
		p := bus.LockRequest{Txn: bus.TxnID{Coord: "c"}, Retry: strings.HasSuffix(word, "r")}
		var mode rune
		_, _ = fmt.Sscanf(word, "%d%c@%d", &p.Txn.N, &mode, &p.Since)
		p.Age, p.Mode = int64(p.Txn.N), map[rune]bus.Mode{'s': bus.Shared, 'w': bus.Escrow, 'x': bus.Exclusive}[mode]
		*list = append(*list, p)
	}
	return q
}

func (r *rig) report(branch string, queues ...string) {
	r.seq++
	m := bus.Message{Kind: bus.KindWaits, Seq: r.seq}
	for _, text := range queues {
		m.Queues = append(m.Queues, queue(text))
	}
	r.Receive(r.now, branch, &m)
}

func (r *rig) run(d time.Duration) {
	for end := r.now.Mono + d; r.now.Mono < end; r.now.Mono += 10 * time.Millisecond {
		r.port.Flush(r.now, flusher{d: r.Detector})
		for _, q := range r.asked {
			if r.stands != nil {
				edges := slices.DeleteFunc(q.Edges, func(e bus.Edge) bool { return !r.stands(e) })
				r.Receive(r.now, q.branch, &bus.Message{Kind: bus.KindConfirmed, Seq: q.Seq, Edges: edges})
			}
		}
		r.asked = nil
	}
}

func TestVictims(t *testing.T) {
	for name, c := range map[string]struct {
		a, b []string
		want []uint64
	}{
		"the closer, though older":           {[]string{"x 1x <- 2x@1"}, []string{"y 2x <- 1x@2"}, []uint64{1}},
		"a ring of three":                    {[]string{"x 1x <- 2x@3", "z 3x <- 1x@1"}, []string{"y 2x <- 3x@2"}, []uint64{2}},
		"through a queued writer":            {[]string{"x 1s <- 2x@1 3s@3"}, []string{"y 3x <- 1s@2"}, []uint64{3}},
		"two promoters":                      {[]string{"x 1s 2s <- 2x@1 1x@2"}, nil, []uint64{1}},
		"three promoters, in three cycles":   {[]string{"x 1s 2s 3s <- 1x@1 2x@2 3x@3"}, nil, []uint64{2, 3}},
		"one promoter is no cycle":           {[]string{"x 1s 2s <- 1x@1 3x@2"}, nil, nil},
		"readers in a queue do not conflict": {[]string{"x 1x <- 2s@1 3s@2"}, []string{"y 3x <- 2x@3"}, nil},
		"nor do escrow locks":                {[]string{"x 1s <- 2w@1 3w@2"}, []string{"y 3x <- 2x@3"}, nil},
		"two cycles with one closer":         {[]string{"x 2s 3s <- 1x@9"}, []string{"y 1x <- 2x@1 3x@2"}, []uint64{1}},
		"two cycles apart":                   {[]string{"x 1x <- 2x@1", "v 3x <- 4x@4"}, []string{"y 2x <- 1x@2", "w 4x <- 3x@3"}, []uint64{1, 4}},
		"a later waiter outside the cycle":   {[]string{"x 1x <- 2x@1 3x@9"}, []string{"y 2x <- 1x@2"}, []uint64{1}},
		"a retry that is the oldest":         {[]string{"x 1xr <- 2x@1"}, []string{"y 2x <- 1x@2r"}, []uint64{2}},
		"and no bystander in its place":      {[]string{"x 1xr <- 9x@1 2x@2"}, []string{"y 2x <- 1x@3r"}, []uint64{2}},
		"a retry that is not the oldest":     {[]string{"x 2xr <- 1x@1"}, []string{"y 1x <- 2x@2r"}, []uint64{2}},
	} {
		r := newRig()
		for range 3 { // reports are repeated while the victim's abort is on its way
			r.report("A", c.a...)
			r.report("B", c.b...)
			r.run(300 * time.Millisecond)
		}
		slices.Sort(r.victims)
		if !slices.Equal(r.victims, c.want) {
			t.Errorf("%s: the victims are %v, want %v", name, r.victims, c.want)
		}
	}
}

func TestStaleReportsCostNoVictim(t *testing.T) {
	r := newRig()
	// 2 no longer waits at A, but the report that says so is lost. With B's, the old one shows a cycle.
	r.stands = func(e bus.Edge) bool { return e.Branch != "A" }
	r.report("A", "x 1x <- 2x@1")
	r.report("B", "y 2x <- 1x@2")
	r.run(time.Second)
	// A report that comes late does not replace a newer one.
	r.stands = func(bus.Edge) bool { return true }
	r.report("A")
	r.Receive(r.now, "A", &bus.Message{Kind: bus.KindWaits, Seq: 1, Queues: []bus.Queue{queue("x 1x <- 2x@1")}})
	r.run(time.Second)
	if len(r.victims) != 0 {
		t.Errorf("victims: %v", r.victims)
	}
}

func TestNoVictimUntilConfirmed(t *testing.T) {
	r := newRig()
	r.stands = nil
	r.report("A", "x 1s 2s <- 1x@1 2x@2")
	r.run(time.Second)
	if len(r.victims) != 0 {
		t.Fatalf("victims without a confirmation: %v", r.victims)
	}
	r.stands = func(bus.Edge) bool { return true }
	r.run(time.Second)
	if len(r.victims) != 1 {
		t.Errorf("victims after it: %v", r.victims)
	}
	r.run(5 * time.Second)
	if len(r.reports)+len(r.suspects)+len(r.Detector.victims) != 0 {
		t.Error("the detector has not forgotten branches that have fallen silent")
	}
}

// Across a partition, two detectors could each await for ever the abort of the other's transaction.
func TestAVictimOutOfReachHidesNoLaterCycle(t *testing.T) {
	r := newRig()
	r.report("A", "x 1x <- 2x@1 3x@3", "y 2x <- 1x@2")
	r.run(300 * time.Millisecond)
	for range 4 { // 2 has gone by itself, and 1 has not heard of its wound
		r.report("A", "x 1x <- 3x@3", "y 3x <- 1x@2")
		r.run(time.Second)
	}
	if !slices.Equal(r.victims, []uint64{1, 3}) {
		t.Errorf("the victims are %v", r.victims)
	}
}

func TestLongChainAndLongQueue(t *testing.T) {
	const n = 10_000
	g, crowd := newGraph(), "hot 1x <-"
	for i := 1; i < n; i++ {
		q := queue(fmt.Sprintf("k%d %dx <- %dx@%d", i, i, i+1, i))
		g.addQueue("A", &q)
		crowd += fmt.Sprintf(" %d%c@%d", n+i, "sxw"[i%3], i)
	}
	q := queue(crowd)
	g.addQueue("B", &q)
	g.deadlocks(searchBudget.Usual, func(cycle []bus.Edge) { t.Errorf("found a cycle of %d", len(cycle)) })
	if g.work > 12*n {
		t.Errorf("it visited %d vertices for %d waiters", g.work, 2*n)
	}
}
