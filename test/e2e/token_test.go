package e2e

import (
	"bufio"
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// printedLink waits for the link that a process prints.
func printedLink(t *testing.T, p *harness.Process) *url.URL {
	t.Helper()
	pattern := regexp.MustCompile(`(http://\S+/\?token=[^\s"]+)[\s"]`)
	harness.Eventually(t, "the link", func() bool { return pattern.MatchString(p.Stderr.String()) })
	return must(url.Parse(pattern.FindStringSubmatch(p.Stderr.String())[1]))
}

// request returns once the headers have come. The body ends with the test.
func request(t *testing.T, method, address, authorization string) *http.Response {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	t.Cleanup(cancel)
	r := must(http.NewRequestWithContext(ctx, method, address, nil))
	if authorization != "" {
		r.Header.Set("Authorization", authorization)
	}
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	return response
}

func TestOnlyTheTokenShowsKeysAndValues(t *testing.T) {
	t.Parallel()
	server, nats := harness.Up(t, "--http", "127.0.0.1:0", "--data", t.TempDir())
	other, _ := harness.Up(t, "--http", "127.0.0.1:0")
	c, link := clusterAt(t, nats), printedLink(t, server)
	root, token := "http://"+link.Host+"/", link.Query().Get("token")
	if len(token) < 26 {
		t.Fatalf("the token %q is too short for 128 random bits", token)
	}

	for _, try := range []struct {
		method, path, authorization string
		want                        int
	}{
		{"GET", "events", "", 401},
		{"HEAD", "events", "", 401},
		{"GET", "events?token=", "Bearer ", 401},
		{"GET", "events?token=" + token[:len(token)-1], "", 401},
		{"GET", "events?token=" + token + "A", "", 401},
		{"GET", "events?" + printedLink(t, other).RawQuery, "", 401},
		{"GET", "events", "Basic " + token, 401},
		{"GET", "events", "Bearer " + token, 200},
		{"GET", "events?token=" + token, "Bearer of-a-proxy", 200},
		{"GET", "?token=" + token, "", 200},
	} {
		response := request(t, try.method, root+try.path, try.authorization)
		response.Body.Close()
		if header := response.Header; response.StatusCode != try.want || header.Get("Referrer-Policy") != "no-referrer" || header.Get("Set-Cookie") != "" {
			t.Errorf("%+v: %s with %v", try, response.Status, header)
		}
	}

	events := request(t, "GET", root+"events?"+link.RawQuery, "")
	defer events.Body.Close()
	wound(t, c)
	must(c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Set("A.diary", []byte("quince"))}}))
	for pictures, picture := bufio.NewReader(events.Body), ""; !strings.Contains(picture, "quince"); {
		picture = must(pictures.ReadString('\n'))
	}
	// A.foo has been fought over, and is now waited for.
	c.begin(t).Ask("BALANCE A.foo", "A.foo = 10")
	c.feed(t, "BEGIN; DEPOSIT A.foo 1; COMMIT")
	c.AwaitWaiters(t, upNodes, 1)
	for path, want := range map[string]int{"": 200, "metrics": 200, "healthz": 200, "readyz": 200, "events": 401} {
		status, body := harness.Get(t, root+path, link.Host)
		if status != want || regexp.MustCompile("foo|diary|quince|"+token).MatchString(body) || want == 401 && !strings.Contains(body, "--http-token") {
			t.Errorf("/%s without the token: %d\n%s", path, status, body)
		}
	}
}

func TestChosenToken(t *testing.T) {
	t.Parallel()
	const token = "a b&c"
	nats := harness.StartNATS(t, 1, false, "").URL()
	for _, setting := range []string{token, "file://" + harness.File(t, "token", token+"\n")} {
		link := printedLink(t, harness.Start(t, "txbus", "TXBUS_HTTP_TOKEN="+setting, "serve", "--nats", nats, "--http", "127.0.0.1:0"))
		response := request(t, "GET", "http://"+link.Host+"/events?"+link.RawQuery, "")
		response.Body.Close()
		if link.Query().Get("token") != token || response.StatusCode != http.StatusOK {
			t.Errorf("with %q the link is %s, and gives %s", setting, link, response.Status)
		}
	}
	harness.Start(t, "txbus", "serve", "--nats", nats, "--http", "127.0.0.1:0", "--http-token", "env://TXBUS_UNSET").Refuses("--http-token", "not set")
}
