package browser

import (
	"errors"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/test/internal/harness"
)

// risen is true once a chart's curve is more than a flat line.
func risen(curve string) string {
	return `[...document.querySelectorAll(".curve.` + curve + `")].some((path) => path.getBBox().height > 10)`
}

func TestChartsOutliveThePage(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token)
	o := harness.Observe(t, url, "")
	o.AwaitBranches(t, "A", "B")

	for range 20 {
		_, err := o.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Deposit("A.alice", 1)}})
		check(t, err)
		if err := o.Client.Transfer(t.Context(), "A.alice", "B.bob", 1000); !errors.Is(err, client.ErrNegativeBalance) {
			t.Fatal(err)
		}
	}
	// All of that was before any page was open.
	p := open(t, link(address))
	for range 2 {
		p.holds(risen("commits"))
		p.holds(risen("aborts"))
		p.holds(`document.querySelector(".curve.median") && document.querySelector(".curve.p99")`)
		p.lists(".reading", "0", "0", "median –", "p99 –")
		run(p, chromedp.Reload())
	}
}

func TestChartsCountOtherCoordinators(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token)
	p := open(t, link(address))
	p.holds(`document.querySelector(".curve.commits")`)

	// It has run for an hour, at 1,000 commits and 50 aborts a second. Each commit takes from 2 to 4 ms.
	started := time.Now().Add(-time.Hour)
	pose(t, harness.Connect(t, url), func() []nodereport.Report {
		uptime := time.Since(started).Truncate(20 * time.Millisecond)
		commits := uint64(uptime.Milliseconds())
		r := nodereport.Report{Name: "far", Role: "coordinator", Uptime: uptime, Commits: commits, Aborts: map[string]uint64{"wounded": commits / 20}}
		r.Latency.Counts[5] = commits
		return []nodereport.Report{r}
	})
	p.lists(".reading", "1,000", "50", "median 3 ms", "p99 4 ms")
	p.lists(".chart:nth-child(1) .values span", "0", "500", "1K")
	p.lists(".chart:nth-child(3) .values span", "1 ms", "10 ms")
	p.holds(`document.querySelector(".partial")`)
	p.shows("charts", "some coordinators are not counted")
	p.fits()
}
