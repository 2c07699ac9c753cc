package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestContract(t *testing.T) {
	t.Parallel()
	everywhere(t, func(t *testing.T, c *cluster) {
		if !c.detect { // no policy has a say in these
			t.Run("replies", func(t *testing.T) { testReplies(t, c) })
			t.Run("bad lines", func(t *testing.T) { testBadLines(t, c) })
			t.Run("balances", func(t *testing.T) { testPrintedBalances(t, c) })
			t.Run("exit", func(t *testing.T) { testExit(t, c) })
		}
		t.Run("waits", func(t *testing.T) { testWaits(t, c) })
		t.Run("anomalies", func(t *testing.T) { testAnomalies(t, c) })
		t.Run("crowds", func(t *testing.T) { testCrowds(t, c) })
		if c.detect {
			t.Run("rings", func(t *testing.T) { testRings(t, c) })
		} else {
			t.Run("wounds", func(t *testing.T) { testWounds(t, c) })
		}
	})
}

// Each script must get the same replies as a whole and line by line.
func testReplies(t *testing.T, c *cluster) {
	for name, script := range map[string][2]string{
		"transfer": {
			"BEGIN; DEPOSIT A.x$ 20; DEPOSIT B.y$ 30; WITHDRAW A.x$ 5; BALANCE A.x$; COMMIT; BEGIN; BALANCE B.y$; COMMIT",
			"OK; OK; OK; OK; A.x$ = 15; COMMIT OK; OK; B.y$ = 30; COMMIT OK",
		},
		"negative at the end": {
			"BEGIN; DEPOSIT A.x$ 5; DEPOSIT B.y$ 1; WITHDRAW A.x$ 6; BALANCE A.x$; COMMIT; BEGIN; BALANCE B.y$; COMMIT",
			"OK; OK; OK; OK; A.x$ = -1; ABORTED; OK; NOT FOUND, ABORTED",
		},
		"negative on the way, and zero exists": {
			"BEGIN; DEPOSIT A.x$ 5; WITHDRAW A.x$ 6; DEPOSIT A.x$ 1; COMMIT; BEGIN; BALANCE A.x$ 7; COMMIT",
			"OK; OK; OK; OK; COMMIT OK; OK; A.x$ = 0; COMMIT OK",
		},
		"ends in ABORT": {
			"BEGIN; DEPOSIT A.x$ 5; DEPOSIT C.z$ 5; ABORT; BEGIN; WITHDRAW C.z$ 1; COMMIT",
			"OK; OK; OK; ABORTED; OK; NOT FOUND, ABORTED",
		},
		"lines outside a transaction": {
			"DEPOSIT A.x$ 1; nonsense; COMMIT; BEGIN; BALANCE A.x$; DEPOSIT A.x$ -5; BEGIN; DEPOSIT A.x$ 2; BALANCE A.x$; COMMIT; ABORT",
			"OK; NOT FOUND, ABORTED; OK; OK; A.x$ = 2; COMMIT OK",
		},
		"letter case and dots": {
			"begin; Deposit a.É.b$ 1; deposit A.é.b$ 2; balance a.É.b$; commit",
			"OK; OK; OK; A.É.b$ = 1; COMMIT OK",
		},
		"text": {
			"BEGIN; SET A.t$   two  words ; DEPOSIT B.y$ 3; GET A.t$; GET B.y$; COMMIT; BEGIN; DELETE A.t$; DELETE A.none; GET A.t$; COMMIT; BEGIN; GET A.t$; COMMIT",
			"OK; OK; OK; A.t$ = two  words; B.y$ = 3; COMMIT OK; OK; OK; OK; NOT FOUND; OK; A.t$ = two  words; COMMIT OK",
		},
		"scan": {
			"BEGIN; SET D.s$b two; DEPOSIT D.s$a 1; DEPOSIT D.t$ 1; SCAN D.s$; COMMIT",
			"OK; OK; OK; OK; D.s$a = 1; D.s$b = two; OK; COMMIT OK",
		},
		"once": {
			"BEGIN ONCE k$; DEPOSIT A.x$ 1; COMMIT; BEGIN ONCE k$; DEPOSIT A.x$ 1; COMMIT; BEGIN; BALANCE A.x$; COMMIT",
			"OK; OK; COMMIT OK; OK; ALREADY COMMITTED; OK; A.x$ = 1; COMMIT OK",
		},
		"empty":        {"BEGIN; COMMIT; BEGIN; ABORT", "OK; COMMIT OK; OK; ABORTED"},
		"end of input": {"BEGIN; DEPOSIT A.x$ 1", "OK; OK"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, flags := range [][]string{nil, {"--step"}} {
				key := c.fresh()
				says(t, c.feed(t, key(script[0]), flags...), key(script[1]))
			}
		})
	}
}

func testBadLines(t *testing.T, c *cluster) {
	for line, cause := range map[string]string{
		"DEPOSIT A.x$ 1,000":                    `bad amount "1,000"`,
		"BEGIN ONCE-AT A.k$":                    "a transaction is open already",
		"BEGIN ONCE k$":                         "a transaction is open already",
		"BEGIN READ ONLY":                       "a transaction is open already",
		"DEPOSIT Z.x 1":                         "unknown branch Z",
		"SET A.x$ text":                         "it is an account",
		"DEPOSIT A.x$ 9223372036854775807":      "overflow",
		"SET A.t " + strings.Repeat("v", 1<<20): "over a limit",
	} {
		for _, flags := range [][]string{nil, {"--step"}} {
			key := c.fresh()
			p := c.feed(t, key("BEGIN; DEPOSIT A.x$ 1; # remark; "+line+"; COMMIT; BEGIN; BALANCE A.x$; COMMIT"), flags...)
			p.Refuses("line 4: ", cause)
			p.Expect("OK", "OK", "ABORTED", "OK", "NOT FOUND, ABORTED")
		}
	}
	p := c.feed(t, "BEGIN; BEGIN; COMMIT")
	if out := p.Succeeds(); out != "OK\nCOMMIT OK\n" || !strings.Contains(p.Stderr.String(), "line 2: ignored") {
		t.Errorf("a second BEGIN: stdout %q, stderr %q", out, p.Stderr.String())
	}
}

func testPrintedBalances(t *testing.T, c *cluster) {
	says(t, c.feed(t, "BEGIN; DEPOSIT E.b 2; DEPOSIT E.a 1; DEPOSIT E.zero 1; WITHDRAW E.zero 1; SET E.text t; DEPOSIT A.other 1; COMMIT"),
		"OK; OK; OK; OK; OK; OK; OK; COMMIT OK")
	says(t, c.feed(t, "BEGIN; BALANCE E.a; DEPOSIT A.other 1; COMMIT; BEGIN; DEPOSIT E.a 5; ABORT; BEGIN; WITHDRAW E.b 2; COMMIT"),
		"OK; E.a = 1; OK; COMMIT OK; OK; OK; ABORTED; OK; OK; COMMIT OK")
	says(t, c.feed(t, "BEGIN; DEPOSIT E.c 3; COMMIT"), "OK; OK; COMMIT OK")
	c.servers["E"].Expect("E.a = 1", "E.b = 2", "E.a = 1", "E.a = 1", "E.c = 3")
}

func testExit(t *testing.T, c *cluster) {
	key := c.fresh()
	p := c.begin(t)
	p.Ask("COMMIT", "COMMIT OK")
	says(t, p, "OK; COMMIT OK") // though stdin is still open

	p = c.begin(t, "--many")
	p.Ask("ABORT", "ABORTED")
	p.Ask("BEGIN", "OK")
	p.CloseStdin()
	says(t, p, "OK; ABORTED; OK")

	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		p = c.begin(t)
		p.Ask(key("DEPOSIT A.x$ 1"), "OK")
		p.Signal(signal)
		says(t, p, "OK; OK")
		says(t, c.feed(t, key("BEGIN; BALANCE A.x$; COMMIT")), "OK; NOT FOUND, ABORTED")
	}
}

func testWaits(t *testing.T, c *cluster) {
	key := c.fresh()
	says(t, c.feed(t, key("BEGIN; DEPOSIT A.shared$ 7; COMMIT")), "OK; OK; COMMIT OK")
	creator := c.begin(t)
	creator.Ask(key("BALANCE A.shared$"), key("A.shared$ = 7"))
	creator.Ask(key("DEPOSIT A.x$ 1"), "OK")

	// Other accounts, and other readers, do not wait: the creator has not ended, yet these do.
	says(t, c.feed(t, key("BEGIN; DEPOSIT A.y$ 1; BALANCE A.shared$; COMMIT"), "--step"), key("OK; OK; A.shared$ = 7; COMMIT OK"))

	typed := c.begin(t)
	typed.Send(key("BALANCE A.x$"))
	c.AwaitWaiters(t, nodes, 1)
	typed.Send("ABORT")
	says(t, typed, "OK; ABORTED")

	// The same for a whole transaction, with another queued behind it.
	whole := c.client(t, "--many")
	whole.Send(key("BEGIN\nDEPOSIT B.z$ 1\nBALANCE A.shared$\nBALANCE A.x$\nCOMMIT\nBEGIN\nBALANCE B.z$\nCOMMIT"))
	c.AwaitWaiters(t, nodes, 1)
	whole.Send("ABORT")
	whole.Expect("OK", "OK", key("A.shared$ = 7"), "ABORTED", "OK", "NOT FOUND, ABORTED")
	c.AwaitWaiters(t, nodes, 0)

	closed := c.begin(t)
	closed.Send(key("BALANCE A.x$"))
	c.AwaitWaiters(t, nodes, 1)
	closed.CloseStdin()
	says(t, closed, "OK")
	c.AwaitWaiters(t, nodes, 0)

	// An ABORT that was there already takes its turn. And when the creator aborts, there is no account.
	early, reader := c.begin(t), c.begin(t)
	early.Send(key("DEPOSIT A.x$ 5"), key("BALANCE A.x$"), "ABORT")
	c.AwaitWaiters(t, nodes, 1)
	reader.Send(key("BALANCE A.x$"))
	c.AwaitWaiters(t, nodes, 2)
	creator.Ask("ABORT", "ABORTED")
	says(t, early, key("OK; OK; A.x$ = 5; ABORTED"))
	says(t, reader, "OK; NOT FOUND, ABORTED")
}

func testCrowds(t *testing.T, c *cluster) {
	key := c.fresh()
	var clients []*harness.Process
	for range 10 {
		clients = append(clients, c.feed(t, key("BEGIN; DEPOSIT A.new$ 10; DEPOSIT B.new$ 1; COMMIT")))
	}
	for _, p := range clients {
		says(t, p, "OK; OK; OK; COMMIT OK")
	}
	says(t, c.feed(t, key("BEGIN; BALANCE A.new$; BALANCE B.new$; COMMIT")), key("OK; A.new$ = 100; B.new$ = 10; COMMIT OK"))

	// Five locks in rotated orders. Line by line some are aborted, and as a whole none is.
	for _, step := range []bool{true, false} {
		key, clients = c.fresh(), nil
		for i := range 10 {
			lines := "BEGIN"
			for j := range 5 {
				lines += fmt.Sprintf("; DEPOSIT %s.ring$ 1", branches[(i+j)%5])
			}
			clients = append(clients, c.feed(t, key(lines+"; COMMIT"), fmt.Sprint("--step=", step)))
		}
		commits := 0
		for _, p := range clients {
			if out := p.Succeeds(); strings.HasSuffix(out, "COMMIT OK\n") {
				commits++
			} else if !step || !strings.HasSuffix(out, "OK\nABORTED\n") {
				t.Errorf("a client ended so: %q", out)
			}
		}
		says(t, c.feed(t, key("BEGIN; BALANCE A.ring$; BALANCE E.ring$; COMMIT")),
			key(fmt.Sprintf("OK; A.ring$ = %d; E.ring$ = %d; COMMIT OK", commits, commits)))
	}
}

func testWounds(t *testing.T, c *cluster) {
	key := c.fresh()
	says(t, c.feed(t, key("BEGIN; DEPOSIT A.x$ 10; COMMIT")), "OK; OK; COMMIT OK")

	// The victim hears at once, while idle, though it had only read where it was wounded.
	old, young := c.begin(t), c.begin(t)
	young.Ask(key("BALANCE A.x$"), key("A.x$ = 10"))
	young.Ask(key("DEPOSIT B.y$ 1"), "OK")
	old.Ask(key("WITHDRAW A.x$ 1"), "OK")
	says(t, young, key("OK; A.x$ = 10; OK; ABORTED"))
	old.Ask(key("BALANCE B.y$"), "NOT FOUND, ABORTED")

	// An old reader does not wait behind a young writer.
	old, holder, writer := c.begin(t), c.begin(t), c.begin(t)
	holder.Ask(key("BALANCE A.x$"), key("A.x$ = 10"))
	writer.Send(key("DEPOSIT A.x$ 1"))
	c.AwaitWaiters(t, nodes, 1)
	old.Ask(key("BALANCE A.x$"), key("A.x$ = 10"))
	old.Ask("COMMIT", "COMMIT OK")
	holder.Ask("COMMIT", "COMMIT OK")
	writer.Expect("OK")
	writer.Ask("ABORT", "ABORTED")

	// A whole transaction is prepared on one branch and waits on another. It is wounded, and retried unseen.
	old = c.begin(t)
	old.Ask(key("SET B.t$ old"), "OK")
	whole := c.feed(t, key("BEGIN; SET A.t$ whole; GET B.t$; COMMIT"))
	c.AwaitWaiters(t, nodes, 1)
	old.Ask(key("SET A.t$ old"), "OK")
	old.Ask("COMMIT", "COMMIT OK")
	says(t, whole, key("OK; OK; B.t$ = old; COMMIT OK"))
}

func testRings(t *testing.T, c *cluster) {
	for _, n := range []int{2, 3, 10} {
		key := c.fresh()
		lock := func(i int) string { return key(fmt.Sprintf("DEPOSIT %s.k%d$ 1", branches[i%n%5], i%n)) }
		var ring []*harness.Process
		for i := range n {
			ring = append(ring, c.begin(t))
			ring[i].Ask(lock(i), "OK")
		}
		// Until the oldest closes it, this is only a long chain.
		for i := 1; i < n; i++ {
			ring[i].Send(lock(i+1), "COMMIT")
			c.AwaitWaiters(t, nodes, i)
		}
		ring[0].Send(lock(1), "COMMIT")
		says(t, ring[0], "OK; OK; ABORTED")
		for _, p := range ring[1:] {
			says(t, p, "OK; OK; OK; COMMIT OK")
		}
	}
}
