package browser

import (
	_ "embed"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/test/internal/harness"
)

var shots = flag.String("shots", "", "keep a picture of each layout that is checked in this `directory`")

//go:embed testdata/flaws.js
var flaws string

// fits checks the layout in windows of several sizes. Those of 1,200 and 700 pixels are the narrowest of their layouts.
func (p *page) fits() {
	p.t.Helper()
	for _, size := range [][2]int64{{1920, 1080}, {1280, 800}, {1200, 800}, {768, 1024}, {700, 900}, {390, 844}} {
		run(p, chromedp.EmulateViewport(size[0], size[1]))
		for _, flaw := range run(p, chromedp.Evaluate[[]string](flaws)) {
			p.t.Errorf("at %d pixels: %s", size[0], flaw)
		}
		if *shots != "" {
			name := fmt.Sprintf("%s-%d.png", p.t.Name(), size[0])
			check(p.t, os.WriteFile(filepath.Join(*shots, name), run(p, chromedp.FullScreenshot(100)), 0o600))
		}
	}
}

func TestLayoutUnderLoad(t *testing.T) {
	url := harness.StartNATS(t, 1, true, "").URL()
	serve := func(flags ...string) *harness.Member {
		m := harness.StartMember(t, "txbus", append([]string{"A,B,C", "--durable", "--nats", url, "--http-token", token}, flags...)...)
		harness.AwaitReady(t, m)
		return m
	}
	p := open(t, link(serve().HTTP))
	serve()
	serve("--cold-standby")
	p.shows("health", "healthy")
	load := harness.Start(t, "txbus", "bench", "--nats", url, "--accounts", "20", "--skew", "1", "--reads", "0.5", "--interactive", "--duration", "5m")
	p.holds(risen("commits"))
	p.shows("branches", "caught up", "cold", "A.bench-")
	// The page is paused in the same breath, so that this is the picture that is checked.
	p.holds(`document.querySelectorAll(".queue").length > 2 && document.querySelectorAll("#txns li").length >= 20 &&
		document.querySelector("#txns .committed") && !document.getElementById("pause").click()`)
	load.Kill()
	p.fits()
}

func TestLayoutOfLongNames(t *testing.T) {
	address := harness.Address(harness.Port(t))
	long := strings.Repeat("EUROPE-WEST-", 4)
	_, url := harness.Up(t, "--http", address, "--http-token", token, "--deadlock", "detect", "--branches", "A,"+long)
	o := harness.Observe(t, url, "")
	p := open(t, link(address))
	p.shows("health", "healthy")
	key := strings.Repeat("customer/0123456", 16)
	deadlock(t, o.Client, "A."+key, long+".x", func() { o.AwaitWaiters(t, 3, 1) })
	p.shows("cycle", key)

	policy := o.Reports(t, 3)[0].Policy
	pose(t, o.Conn, func() []nodereport.Report {
		waiter := nodereport.LockRequestReport{Txn: "tx123456789@" + long, WaitsFor: "tx123456788@" + long}
		return []nodereport.Report{
			{Name: "Z", Role: "standby", Policy: policy, Following: &nodereport.Following{Entries: 12_345_678, Behind: 95 * time.Second}},
			{
				Name: "Z", Role: "owner", Policy: policy, Keys: 123_456_789, Locked: 100_000, Waiting: 10_000, Trouble: "its log cannot be reached",
				Events:    &nodereport.Backlog{Count: 1_234_567},
				Contended: []nodereport.Contended{{Name: key, Waits: 123_456_789, Waited: 900 * time.Hour, Wounds: 99_999}, {Name: "x", Waits: 1}},
				Locks:     []nodereport.LockReport{{Name: key, Waiters: []nodereport.LockRequestReport{waiter, waiter, waiter}}},
			},
		}
	})
	p.shows("waits", "Z."+key, "+2")
	p.fits()
}

func TestLayoutOfManyBranches(t *testing.T) {
	address := harness.Address(harness.Port(t))
	var names []string
	for i := range 24 {
		names = append(names, fmt.Sprintf("S%02d", i))
	}
	_, url := harness.Up(t, "--http", address, "--http-token", token, "--branches", strings.Join(names[:16], ","))
	o := harness.Observe(t, url, "")
	pose(t, o.Conn, func() (reports []nodereport.Report) {
		for i, name := range names[16:] {
			hot := nodereport.Contended{Name: "wallet/1234", Waits: 4321, Waited: 12 * time.Second, Wounds: 87}
			reports = append(reports,
				nodereport.Report{Name: name, Role: "owner", Keys: 25_000, Contended: []nodereport.Contended{hot, hot, hot}},
				nodereport.Report{Name: name, Role: "standby", Following: &nodereport.Following{CaughtUp: i%3 != 0, Entries: 120, Behind: 1200 * time.Millisecond}},
				nodereport.Report{Name: name, Role: "standby", Process: "other"})
		}
		return reports
	})
	p := open(t, link(address))
	p.lists("#branches tbody th", names...)
	tx, err := o.Client.Begin(t.Context())
	check(t, err)
	for _, name := range names[:16] {
		check(t, tx.Deposit(t.Context(), name+".wallet/1", 1))
	}
	check(t, tx.Commit(t.Context()))
	p.shows("sequence", "DEPOSIT S15.wallet/1 1", "more messages")
	p.click("#branches button")
	p.fits()
}
