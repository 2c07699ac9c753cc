package browser

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestPageAsksForItsToken(t *testing.T) {
	address := harness.Address(harness.Port(t))
	harness.Up(t, "--http", address)
	p := open(t, "http://"+address, "401")
	p.shows("health", "needs its token", "the link that txbus printed", "--http-token")
	run(p, chromedp.Navigate(link(address)))
	p.shows("health", "token is wrong", "the link that txbus printed")
	p.lists("#branches th")
}

func TestTwoPagesOnOneHost(t *testing.T) {
	links := map[string]string{}
	for _, branch := range []string{"A", "B"} {
		server, _ := harness.Up(t, "--http", "127.0.0.1:0", "--branches", branch)
		harness.Eventually(t, "the link", func() bool {
			_, rest, _ := strings.Cut(server.Stderr.String(), "watch it at ")
			var whole bool
			links[branch], _, whole = strings.Cut(rest, "\n")
			return whole
		})
	}
	p := open(t, links["A"])
	p.lists("#branches tbody th", "A")
	for _, branch := range []string{"B", "A"} {
		run(p, chromedp.Navigate(links[branch]))
		p.lists("#branches tbody th", branch)
	}
}

func TestPageBehindAProxy(t *testing.T) {
	address := harness.Address(harness.Port(t))
	harness.Up(t, "--http", address, "--http-token", token, "--branches", "A")
	var referred atomic.Bool
	proxy := httptest.NewServer(http.StripPrefix("/tools/txbus", &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(&url.URL{Scheme: "http", Host: address})
		if r.In.Referer() != "" {
			referred.Store(true)
		}
	}}))
	t.Cleanup(proxy.Close)
	p := open(t, link(proxy.Listener.Addr().String()+"/tools/txbus"))
	p.lists("#branches tbody th", "A")
	if referred.Load() {
		t.Error("the browser has sent the page's address, which has the token, as a Referer")
	}
}
