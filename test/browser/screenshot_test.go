package browser

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/testkit/transcript"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestScreenshot(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--http-token", token, "--deadlock", "detect", "--data", t.TempDir())
	o, ctx := harness.Observe(t, url, ""), t.Context()
	if transcript.Updating() {
		// Something for the charts to show.
		for _, load := range []bench.Load{{Clients: 4, Accounts: 1000}, {Clients: 32, Accounts: 1000}, {Clients: 16, Accounts: 20}, {Clients: 16, Accounts: 200}} {
			load.Duration = 12 * time.Second
			harness.Bench(t, url, load, "--interactive", "--reads", "0.5")
		}
	}
	p := open(t, link(address))
	p.lists(".reading.commits", "0")
	deadlock(t, o.Client, "A.alice", "B.bob", func() { o.AwaitWaiters(t, 6, 1) })
	check(t, errors.Join(o.Client.Transfer(ctx, "A.alice", "C.carol", 4), o.Client.Transfer(ctx, "B.bob", "D.dave", 3)))
	if err := o.Client.Transfer(ctx, "C.carol", "E.erin", 50); !errors.Is(err, client.ErrNegativeBalance) {
		t.Fatal(err)
	}
	holder, err := o.Client.Begin(ctx)
	check(t, err)
	check(t, holder.Withdraw(ctx, "D.dave", 1))
	go func() { _ = o.Client.Transfer(ctx, "A.alice", "D.dave", 1) }() // it waits until the test ends
	p.shows("waits", "D.dave")
	p.shows("txns", "aborted: negative balance")
	run(p, chromedp.EmulateViewport(1280, 860))
	if png := run(p, chromedp.FullScreenshot(100)); transcript.Updating() {
		check(t, os.WriteFile(harness.Root()+"/docs/operating/live-page.png", png, 0o600))
	}
	p.fits()
}
