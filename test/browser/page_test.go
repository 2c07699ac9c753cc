package browser

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/test/internal/harness"
)

// deadlock has two transactions wait for each other on two keys. It calls between when only the first waits.
func deadlock(t *testing.T, c *client.Client, one, two string, between func()) {
	t.Helper()
	ctx := t.Context()
	first, err := c.Begin(ctx)
	check(t, err)
	second, err := c.Begin(ctx)
	check(t, err)
	check(t, errors.Join(first.Deposit(ctx, one, 10), second.Deposit(ctx, two, 20)))
	done := make(chan error)
	go func() { done <- errors.Join(first.Deposit(ctx, two, 10), first.Commit(ctx)) }()
	between()
	if err := second.Deposit(ctx, one, 20); !errors.Is(err, client.ErrDeadlock) {
		t.Fatalf("got %v, want a deadlock", err)
	}
	check(t, <-done)
}

func TestPage(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token, "--deadlock", "detect", "--token", "s3cret")
	o := harness.Observe(t, "nats://s3cret@"+url, "")
	p := open(t, link(address))
	p.shows("health", "healthy")
	p.shows("branches", "Ain memory", "Ein memory")

	const markup = `A.<img/src=x/onerror=alert(1)>`
	deadlock(t, o.Client, "B.y", markup, func() { p.shows("waits", markup, "tx1@", "tx2@") })
	p.shows("txns", "aborted: deadlock", "committed")
	p.shows("sequence", "DEPOSIT A.<img", "WAITING for tx1@", "detector", "ABORT deadlock")
	p.shows("cycle", markup)
	p.shows("waits", "Nobody is waiting")
	p.click(`#txns li:last-child button`)
	p.shows("sequence", "PREPARE", "YES", "COMMIT")

	for _, request := range []string{`{"ops":[{"op":"set","key":"C.t","text":"<img src=x>"}]}`, `{"<img src=x>":1}`} {
		_, err := o.Conn.Request("coord.any.run", []byte(request), harness.Patience)
		check(t, err)
	}
	p.shows("txns", `JSON BEGIN; SET C.t "<img`, `no field "<img`, "aborted: refused")
	p.click(`#txns li:nth-child(2) button`)
	p.shows("sequence", "sender", "JSON BEGIN; SET C.t", "PREPARE and COMMIT")

	html := run(p, chromedp.Evaluate[string]("document.documentElement.outerHTML"))
	if run(p, chromedp.Evaluate[int]("document.images.length")) > 0 || strings.Contains(html, "s3cret") {
		t.Errorf("a key has become markup, or the token is shown:\n%s", html)
	}
}

func TestKeysHaveTheirBranch(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token)
	o := harness.Observe(t, url, "")
	p := open(t, link(address))
	p.shows("health", "healthy")

	tx, err := o.Client.Begin(t.Context())
	check(t, err)
	check(t, errors.Join(tx.Deposit(t.Context(), "A.alice", 10), tx.Deposit(t.Context(), "B.bob", 5), tx.Commit(t.Context())))
	p.lists("#txns .summary", "DEPOSIT A.alice 10; DEPOSIT B.bob 5")
	p.shows("sequence", "DEPOSIT A.alice 10", "DEPOSIT B.bob 5")

	_, err = o.Conn.Request("branch.C.ops", []byte("tx9 deposit carol 1"), harness.Patience)
	check(t, err)
	p.shows("sequence", "deposit C.carol 1")
}

func TestPause(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token)
	o := harness.Observe(t, url, "")
	p := open(t, link(address))
	p.shows("health", "healthy")
	p.click("#pause")
	pose(t, o.Conn, func() []nodereport.Report { return []nodereport.Report{{Name: "Z", Role: "standby"}} })
	p.shows("health", "branch Z has no owner")
	p.lists("#branches tbody th", "A", "B", "C", "D", "E")
	p.click("#pause")
	p.lists("#branches tbody th", "A", "B", "C", "D", "E", "Z")
}

func TestStandbysAreFolded(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token, "--branches", "A,B")
	pose(t, harness.Connect(t, url), func() []nodereport.Report {
		return []nodereport.Report{
			{Name: "A", Role: "standby", Process: "p1", Keys: 77, Following: &nodereport.Following{CaughtUp: true}},
			{Name: "A", Role: "loading", Process: "p2", Following: &nodereport.Following{Entries: 1500, Behind: 1234 * time.Millisecond}},
			{Name: "A", Role: "standby", Process: "p3"},
			{Name: "C", Role: "loaded", Process: "p1", Following: &nodereport.Following{Entries: 1, Behind: 40 * time.Millisecond}},
		}
	})
	p := open(t, link(address))
	p.lists("#branches tbody th", "A", "B", "C")
	p.lists("#branches tbody .state", "in memory", "in memory", "no owner")
	p.lists(`#branches [data-label="Keys"]`, "0", "0", "–")
	p.lists("#branches tr:nth-child(1) .standby", "caught up", "1,500 entries, 1.2 s behind", "cold")
	p.lists("#branches tr:nth-child(2) .standbys", "none")
	p.lists("#branches tr:nth-child(3) .standby", "1 entry, 40 ms behind")
}

func TestContendedKeys(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token, "--branches", "A")
	pose(t, harness.Connect(t, url), func() []nodereport.Report {
		return []nodereport.Report{{Name: "Z", Role: "owner", Contended: []nodereport.Contended{
			{Name: "till", Waits: 1200, Waited: 3400 * time.Millisecond, Wounds: 56},
			{Name: "<img/src=x>", Waits: 2, Waited: 300 * time.Microsecond},
		}}}
	})
	p := open(t, link(address))
	const cells = "#branches tbody :is(code, .suffered [data-label])"
	p.lists(cells, "Z.till", "1,200", "3.4 s", "56")
	p.click("#branches button")
	p.lists(cells, "Z.till", "1,200", "3.4 s", "56", "Z.<img/src=x>", "2", "0.3 ms", "0")
}

func TestPageCostsNothingUnwatched(t *testing.T) {
	monitor, address := harness.Address(harness.Port(t)), harness.Address(harness.Port(t))
	url := harness.StartNATS(t, 1, false, "http: "+monitor).URL()
	harness.Start(t, "txbus", "serve", "A", "--nats", url, "--http", address, "--http-token", token).Stderr.Await(t, "ready")
	tapped := func() bool {
		response, err := http.Get("http://" + monitor + "/subsz?subs=1&test=branch.NOBODY.ops")
		check(t, err)
		defer response.Body.Close()
		var subs struct{ Total int }
		check(t, json.NewDecoder(response.Body).Decode(&subs))
		return subs.Total > 0
	}
	if tapped() {
		t.Error("the bus is tapped before anybody watches")
	}
	p := open(t, link(address))
	harness.Eventually(t, "the tap", tapped)
	check(t, chromedp.Cancel(p.ctx))
	harness.Eventually(t, "the tap to end", func() bool { return !tapped() })
}
