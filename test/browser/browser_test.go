// Package browser tests the live page in headless Chromium. It is a module of its own, so that txbus does not depend
// on a browser driver. With -update it also takes the README's screenshot, and with -shots DIR it keeps a picture of
// each layout that it checks.
package browser

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus")
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// token has what a query must escape.
const token = "open sesame&#+/="

// link returns that of a page which was given token.
func link(address string) string { return "http://" + address + "/?token=" + url.QueryEscape(token) }

type page struct {
	t   *testing.T
	ctx context.Context
}

// open shows a page in a browser of its own, whose console may have only messages with one of the expected texts.
func open(t *testing.T, link string, expected ...string) *page {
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
			if !slices.ContainsFunc(expected, func(text string) bool { return strings.Contains(fmt.Sprint(m), text) }) {
				t.Errorf("the browser complains: %v", m)
			}
		}
	})
	t.Cleanup(func() {
		stop()
		wg.Wait()
	})
	check(t, chromedp.Do(ctx, chromedp.Navigate(link)))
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

// texts returns the text of each element that a selector matches.
func (p *page) texts(selector string) []string {
	p.t.Helper()
	return run(p, chromedp.Evaluate[[]string](fmt.Sprintf(`[...document.querySelectorAll(%q)].map((e) => e.textContent)`, selector)))
}

// lists waits until the elements that a selector matches have exactly these texts.
func (p *page) lists(selector string, want ...string) {
	p.t.Helper()
	var last []string
	harness.Eventually(p.t, fmt.Sprintf("%s to be %q", selector, want), func() bool {
		got := p.texts(selector)
		if !slices.Equal(got, last) {
			p.t.Logf("%s is %q", selector, got)
		}
		last = got
		return slices.Equal(got, want)
	})
}

// holds waits until an expression is true.
func (p *page) holds(expression string) {
	p.t.Helper()
	harness.Eventually(p.t, expression, func() bool { return run(p, chromedp.Evaluate[bool]("Boolean("+expression+")")) })
}

func (p *page) click(selector string) {
	p.t.Helper()
	run(p, chromedp.Click(chromedp.CSS(selector)))
}

// pose answers surveys with what reports returns, as if those nodes were in the cluster.
func pose(t *testing.T, conn *nats.Conn, reports func() []nodereport.Report) {
	t.Helper()
	type versioned struct {
		nodereport.Report
		Protocol uint64 `json:"protocol"`
	}
	_, err := conn.Subscribe("txbus.inspect", func(msg *nats.Msg) {
		for _, r := range reports() {
			data, _ := json.Marshal(versioned{r, bus.Version}) // a report always marshals
			_ = msg.Respond(data)                              // the page surveys again
		}
	})
	check(t, err)
	check(t, conn.Flush())
}
