package frames

import (
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/test/sim"
)

// storyTime is when every story is over, and forgeries stop.
const storyTime = 8 * time.Second

// cluster is branches A and B, two coordinators and a client, about to play a story.
type cluster struct {
	*sim.World
	forger
	t       *testing.T
	story   func(*cluster)
	policy  bus.Policy
	durable map[string]bool
	history time.Duration
	nodes   map[string]*sim.Process
	client  *sim.Client
	txns    []*sim.Txn
	// bystanders wait for each other, and for nobody else.
	bystanders []*sim.Txn
	// onPrepare is called once, as B is next sent a PREPARE. It may be nil.
	onPrepare func(from *sim.Process)
}

var stories = [...]func(*cluster){(*cluster).commits, (*cluster).deadlock, (*cluster).coordinatorDies, (*cluster).voteIsLost}

// A shape is one cluster and story. Its lowest two bits pick the story, and these the settings.
const (
	durableA = 4 << iota
	durableB
	detects
	keepsHistory
	shapes
)

func newCluster(t *testing.T, shape uint8) *cluster {
	sim.CheckInvariants(t)
	c := &cluster{
		World: sim.NewWorld(1), t: t, story: stories[int(shape)%len(stories)], nodes: map[string]*sim.Process{},
		durable: map[string]bool{"A": shape&durableA != 0, "B": shape&durableB != 0},
	}
	c.world = c.World
	if shape&detects != 0 {
		c.policy = bus.Detect
	}
	if shape&keepsHistory != 0 {
		c.history = time.Hour
	}
	for _, name := range []string{"A", "B", "c1", "c2"} {
		c.start(name)
	}
	c.RunFor(250 * time.Millisecond)
	c.client = c.StartClient(&sim.Host{Name: "client"}, false)
	return c
}

// start runs a coordinator if the name begins with c, and otherwise a branch. A forgery may be a reason to stop.
func (c *cluster) start(name string) *sim.Process {
	host := &sim.Host{Name: name}
	if name[0] == 'c' {
		c.nodes[name] = c.StartCoordinator(host, coord.Config{Label: name, Deadlock: c.policy, Retention: time.Second})
	} else {
		c.nodes[name] = c.StartBranch(host, branch.Config{
			Name: name, Deadlock: c.policy, Durable: c.durable[name], Sole: true, Retention: time.Second, SnapshotAfter: 600,
			OnCommit: c.checkBalances, History: c.history,
		})
	}
	c.nodes[name].OnExit = func(err error) { c.Note(name, "stops: %v", err) }
	return c.nodes[name]
}

func (c *cluster) checkBalances(branch string, accounts iter.Seq2[string, int64]) {
	for name, balance := range accounts {
		if balance < 0 {
			c.Failf("%s.%s is committed at %d", branch, name, balance)
		}
	}
}

// play tells the story, with the plan's forgeries among the frames that go to the targets.
func (c *cluster) play(plan []byte, targets func(to *sim.Process, subject string) bool) {
	c.plan, c.targets = plan, targets
	c.Net.Intercept = func(from, to *sim.Process, p *node.Packet, _ func()) bool {
		if crash := c.onPrepare; crash != nil && to.Name == "B" && decode([][]byte{p.Data}, 0).End == bus.EndPrepare {
			c.onPrepare = nil
			c.After(200*time.Microsecond, func() { crash(from) })
		}
		return c.intercept(to, p)
	}
	c.Net.InterceptHousekeeping = c.Net.Intercept
	c.run("DEPOSIT A.x 100; DEPOSIT B.y 100; SET A.t old; COMMIT")
	c.story(c)
	c.RunFor(storyTime - c.Now())
	c.Net.Intercept, c.Net.InterceptHousekeeping = nil, nil
}

// run begins a transaction with its first request.
func (c *cluster) run(lines string) *sim.Txn {
	t, ends := c.client.Begin(0), 0
	t.OnEnd = func() {
		ends++
		known := slices.Contains([]bus.TxnState{bus.Committed, bus.Aborted, bus.Unknown}, t.State)
		if ends > 1 || !known || (t.State == bus.Committed) != (t.Failure == nil) || t.Done < 0 || t.Done > len(t.Ops) {
			c.Failf("end %d of a transaction is %v, with failure %v and %d operations done", ends, t.State, t.Failure, t.Done)
		}
		if t.State == bus.Committed && !t.AskedToCommit() {
			c.Failf("a transaction has committed unasked: %s", t)
		}
	}
	c.txns = append(c.txns, t)
	c.step(t, lines)
	return t
}

// step sends a transaction's next request, unless a forgery has ended it or keeps it waiting.
func (c *cluster) step(t *sim.Txn, lines string) {
	var ops []bus.Op
	var begin script.Command
	end := bus.EndOpen
	for line := range strings.SplitSeq(lines, ";") {
		command, err := script.Parse(line)
		switch {
		case err != nil:
			c.t.Fatal(err)
		case command.Action == script.Begin:
			begin = command
			t.ReadSnapshot(command.ReadOnly)
		case command.Action == script.Commit:
			end = bus.EndCommit
		case command.Action == script.Abort:
			end = bus.EndAbort
		default:
			ops = append(ops, command.Op)
		}
	}
	if !t.Busy() {
		t.Submit(end, begin.Keyed(ops)...)
	}
	c.RunFor(10 * time.Millisecond)
}

const transfer = "BEGIN ONCE k; GET A.t; WITHDRAW A.x 60; PUBLISH paid 60; DEPOSIT B.y 60; MEMO rent; BALANCE B.y; COMMIT"

func (c *cluster) commits() {
	c.run(transfer)
	c.run(transfer)
	c.run("WITHDRAW A.x 60; DEPOSIT B.y 60; COMMIT")
	c.run("DEPOSIT B.y 1; BALANCE A.none; COMMIT")
	c.run("SCAN A.; BALANCE B.y; COMMIT")
	c.StartCaller(&sim.Host{Name: "text"}).Ask(bus.Subjects{}.Run(), "BEGIN\nBALANCE A.x\nDEPOSIT B.y 1\nGET B.none\nCOMMIT", func(string) {})
	c.RunFor(10 * time.Millisecond)
	t := c.run("DELETE A.t; DEPOSIT A.t 1")
	c.step(t, "SCAN A.; SET B.t new")
	c.run("WITHDRAW A.x 30; COMMIT")
	c.run("GET B.t").Cancel()
	c.run("DEPOSIT A.x 1; SET B.t newer; COMMIT") // it votes at A, and waits at B
	reader := c.run("BEGIN READ ONLY; SUM A.; GET B.y")
	c.step(t, "COMMIT")
	c.step(reader, "SCAN-REVERSE A.; SUM B.; COMMIT")
	c.run("DEPOSIT A.x 1; BALANCE A.x; ABORT")
	c.run("PUBLISH alone 1; COMMIT")
	c.run("HISTORY A.x 2; COMMIT")
	c.run("BEGIN READ ONLY; POSITION A.; HISTORY A.x BEFORE 3; COMMIT")
	c.RunFor(time.Second)
	c.run("SET A.u 1")
	for _, name := range []string{"c1", "c2"} {
		p := c.nodes[name]
		p.Do(func() { p.Machine.Stop(p.Now()) })
		c.RunFor(300 * time.Millisecond)
		p.Crash()
		c.start(name)
	}
}

func (c *cluster) deadlock() {
	holder := c.run("SET B.t mine")
	c.bystanders = []*sim.Txn{holder, c.run("GET B.t; COMMIT")}
	older, younger, third := c.run("BALANCE A.x"), c.run("BALANCE A.x; BALANCE B.y"), c.run("GET A.t")
	c.step(younger, "SET A.t new; COMMIT")
	c.step(third, "DEPOSIT A.x 1; COMMIT")
	c.RunFor(300 * time.Millisecond)
	c.step(older, "DEPOSIT A.x 1; DEPOSIT B.y 1; COMMIT")
	c.RunFor(time.Second)
	c.step(holder, "COMMIT")
}

func (c *cluster) coordinatorDies() {
	c.onPrepare = (*sim.Process).Crash
	reader := c.run("BEGIN READ ONLY; BALANCE A.x")
	c.run(transfer)
	c.step(reader, "SUM B.")
}

func (c *cluster) voteIsLost() {
	c.onPrepare = func(*sim.Process) {
		c.nodes["B"].Crash()
		c.JetStream.Wipe("B")
	}
	c.run(transfer)
	c.run("BALANCE A.x; COMMIT")
	c.run("BEGIN READ ONLY; SUM A.; COMMIT")
	c.RunFor(5500 * time.Millisecond)
	c.nodes["B"].Crash()
	c.start("B")
}

// What is forged is only as deep as what is sent, so the stories must keep covering the protocol.
func TestTheStoriesSendEveryKindOfMessage(t *testing.T) {
	seen := map[bus.Kind]bool{}
	for shape := range uint8(shapes) {
		c := newCluster(t, shape)
		c.play(nil, func(*sim.Process, string) bool { return false })
		c.awaitEnds("without forgeries")
		if c.Err() != nil {
			t.Fatalf("shape %d: %v", shape, c.Err())
		}
		for _, data := range c.sent {
			for i := range 4 {
				seen[decode([][]byte{data}, i).Kind] = true
			}
		}
	}
	for kind := bus.KindHello; kind <= bus.KindYield; kind++ {
		if !seen[kind] {
			t.Errorf("no story has a %s", kind)
		}
	}
}
