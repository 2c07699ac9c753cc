// Package browser tests the live page in headless Chromium. It is a module of its own, so that txbus does not depend
// on a browser driver. With -update it also takes the README's screenshot.
package browser

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/transcript"
	"github.com/txbus/txbus/test/internal/harness"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type page struct {
	t   *testing.T
	ctx context.Context
}

func open(t *testing.T, url string) *page {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatal("this test needs chromium: on Debian, apt-get install chromium")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.WindowSize(1280, 900), chromedp.DisableGPU,
		chromedp.WSURLReadTimeout(harness.Patience), chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, stop := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), options...)
	t.Cleanup(stop)
	ctx, stop = chromedp.NewContext(ctx)
	check(t, chromedp.Do(ctx))
	// The page logs nothing, so whatever is on the console is an exception, or a refusal under its security policy.
	messages := chromedp.Console(ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			t.Errorf("the browser complains: %v", m)
		}
	})
	t.Cleanup(func() {
		stop()
		wg.Wait()
	})
	check(t, chromedp.Do(ctx, chromedp.Navigate(url)))
	return &page{t, ctx}
}

func run[T any](p *page, action chromedp.Action[T]) T {
	p.t.Helper()
	result, err := chromedp.Run(p.ctx, action)
	check(p.t, err)
	return result
}

// shows waits until an element's text has all of these in it.
func (p *page) shows(id string, texts ...string) {
	p.t.Helper()
	for _, want := range texts {
		harness.Eventually(p.t, "#"+id+" to show "+want, func() bool {
			return strings.Contains(run(p, chromedp.Evaluate[string](`document.getElementById("`+id+`").textContent`)), want)
		})
	}
}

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
	_, url := harness.Up(t, "--http", address, "--deadlock", "detect", "--token", "s3cret")
	o := harness.Observe(t, "nats://s3cret@"+url, "")
	p := open(t, "http://"+address)
	p.shows("health", "healthy")
	p.shows("branches", "Aownerin memory", "Eowner")

	const markup = `A.<img/src=x/onerror=alert(1)>`
	deadlock(t, o.Client, "B.y", markup, func() { p.shows("waits", markup, "tx1@", "tx2@") })
	p.shows("txns", "aborted: deadlock", "committed")
	p.shows("sequence", "DEPOSIT <img", "WAITING for tx1@", "detector", "ABORT deadlock")
	p.shows("cycle", markup)
	p.shows("waits", "Nobody is waiting")
	run(p, chromedp.Click(chromedp.CSS(`#txns li:last-child button`)))
	p.shows("sequence", "PREPARE", "YES", "COMMIT")

	for _, request := range []string{`{"ops":[{"op":"set","key":"C.t","text":"<img src=x>"}]}`, `{"<img src=x>":1}`} {
		_, err := o.Conn.Request("coord.any.run", []byte(request), harness.Patience)
		check(t, err)
	}
	p.shows("txns", `JSON BEGIN; SET C.t "<img`, `no field "<img`, "aborted: refused")
	run(p, chromedp.Click(chromedp.CSS(`#txns li:nth-child(2) button`)))
	p.shows("sequence", "sender", "JSON BEGIN; SET C.t", "PREPARE and COMMIT")

	html := run(p, chromedp.Evaluate[string]("document.documentElement.outerHTML"))
	if run(p, chromedp.Evaluate[int]("document.images.length")) > 0 || strings.Contains(html, "s3cret") {
		t.Errorf("a key has become markup, or the token is shown:\n%s", html)
	}
}

func TestPageCostsNothingUnwatched(t *testing.T) {
	monitor, address := harness.Address(harness.Port(t)), harness.Address(harness.Port(t))
	url := harness.StartNATS(t, 1, false, "http: "+monitor).URL()
	harness.Start(t, "txbus", "serve", "A", "--nats", url, "--http", address).Stderr.Await(t, "ready")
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
	p := open(t, "http://"+address)
	harness.Eventually(t, "the tap", tapped)
	check(t, chromedp.Cancel(p.ctx))
	harness.Eventually(t, "the tap to end", func() bool { return !tapped() })
}

func TestScreenshot(t *testing.T) {
	address := harness.Address(harness.Port(t))
	_, url := harness.Up(t, "--http", address, "--deadlock", "detect", "--data", t.TempDir())
	o, ctx := harness.Observe(t, url, ""), t.Context()
	p := open(t, "http://"+address)
	p.shows("health", "healthy")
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
	run(p, chromedp.EmulateViewport(1280, 680))
	if png := run(p, chromedp.CaptureScreenshot()); transcript.Updating() {
		check(t, os.WriteFile(harness.Root()+"/docs/live-page.png", png, 0o600))
	}
}
