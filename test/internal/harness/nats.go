package harness

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gofrs/flock"
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/nodesurvey"
)

// Port returns a loopback port that is this test's until it ends, also while the server on it restarts. It is
// below the range that the system hands out, and a lock file keeps other test processes off it.
func Port(t testing.TB) int {
	t.Helper()
	dir := filepath.Join(os.TempDir(), "txbus-test-ports-"+strconv.Itoa(os.Getuid()))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	for range 1000 {
		port := 20000 + rand.IntN(4000)
		lock := flock.New(filepath.Join(dir, strconv.Itoa(port)))
		if locked, _ := lock.TryLock(); !locked {
			continue
		}
		t.Cleanup(func() { _ = lock.Unlock() })
		if l, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", Address(port)); err == nil {
			_ = l.Close()
			return port
		}
	}
	t.Fatal("no free port")
	return 0
}

// Address returns the loopback address with a port.
func Address(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// NATS is a cluster of nats-server processes.
type NATS struct {
	Servers   []*Process
	Addresses []string
	// Stores is each server's JetStream directory.
	Stores []string
	// Configs is each server's file, and Monitors the URL of its monitoring port, if it has one.
	Configs, Monitors []string

	t testing.TB
}

// StartNATS starts n servers. With jetStream they sync before they acknowledge. Extra goes into each config.
func StartNATS(t testing.TB, n int, jetStream bool, extra string) *NATS {
	t.Helper()
	return startNATS(t, n, jetStream, func() string { return extra })
}

// StartMonitoredNATS starts n servers with JetStream, and a monitoring port each.
func StartMonitoredNATS(t testing.TB, n int) *NATS {
	t.Helper()
	var monitors []string
	c := startNATS(t, n, true, func() string {
		address := Address(Port(t))
		monitors = append(monitors, "http://"+address)
		return fmt.Sprintf("http: %q", address)
	})
	c.Monitors = monitors
	return c
}

func startNATS(t testing.TB, n int, jetStream bool, extra func() string) *NATS {
	t.Helper()
	c := &NATS{t: t, Servers: make([]*Process, n)}
	routes := make([]string, n)
	for i := range n {
		c.Addresses, routes[i] = append(c.Addresses, Address(Port(t))), "nats://"+Address(Port(t))
	}
	for i := range n {
		config := fmt.Sprintf("server_name: n%d\nlisten: %q\n%s\n", i, c.Addresses[i], extra())
		if jetStream {
			c.Stores = append(c.Stores, t.TempDir())
			config += fmt.Sprintf("jetstream { store_dir: %q, sync_interval: always }\n", c.Stores[i])
		}
		if n > 1 {
			// Without no_advertise, a client behind a proxy would learn the way around it.
			config += fmt.Sprintf("cluster { name: test, listen: %q, no_advertise: true, routes: [\"%s\"] }\n",
				strings.TrimPrefix(routes[i], "nats://"), strings.Join(routes, `", "`))
		}
		c.Configs = append(c.Configs, File(t, "nats.conf", config))
		c.Restart(i)
	}
	return c
}

// Restart starts a server that is down, and returns when it takes clients.
func (c *NATS) Restart(i int) {
	c.t.Helper()
	c.Servers[i] = Start(c.t, "nats-server", "-c", c.Configs[i])
	c.Servers[i].Stderr.Await(c.t, "Server is ready")
}

// URL lists all the servers.
func (c *NATS) URL() string { return strings.Join(c.Addresses, ",") }

var prefixes atomic.Int64

// Prefix returns a subject prefix that no other test of this process has.
func Prefix() string { return "t" + strconv.FormatInt(prefixes.Add(1), 10) }

// Connect returns a connection, once something listens.
func Connect(t testing.TB, url string, options ...nats.Option) *nats.Conn {
	t.Helper()
	var conn *nats.Conn
	options = append(options, nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond), nats.PingInterval(time.Second),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
	Eventually(t, "NATS at "+url, func() bool {
		var err error
		conn, err = nats.Connect(url, options...)
		return err == nil
	})
	t.Cleanup(conn.Close)
	return conn
}

// Observer is a test's own view of a deployment.
type Observer struct {
	Conn   *nats.Conn
	Client *client.Client
	Prefix string
}

// Observe connects to a deployment.
func Observe(t testing.TB, url, prefix string, options ...nats.Option) *Observer {
	t.Helper()
	o := &Observer{Conn: Connect(t, url, options...), Prefix: prefix}
	var err error
	o.Client, err = client.New(o.Conn, client.Config{Prefix: prefix})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(o.Client.Close)
	return o
}

// Reports returns the reports of at least n nodes, with their locks.
func (o *Observer) Reports(t testing.TB, n int) (reports []nodereport.Report) {
	t.Helper()
	subjects, err := bus.NewSubjects(o.Prefix)
	if err != nil {
		t.Fatal(err)
	}
	Eventually(t, fmt.Sprint(n, " nodes"), func() bool {
		reports, _ = nodesurvey.Reports(context.WithoutCancel(t.Context()), o.Conn, subjects, true, func(r []nodereport.Report) time.Duration {
			if len(r) >= n {
				return 0
			}
			return 200 * time.Millisecond
		})
		return len(reports) >= n
	})
	return reports
}

// AwaitQuiet waits until n nodes all hold no lock, snapshot or backlog, and remember no transaction.
func (o *Observer) AwaitQuiet(t testing.TB, n int) {
	t.Helper()
	Eventually(t, "every lock and transaction to be gone", func() bool {
		left := 0
		for _, r := range o.Reports(t, n) {
			left += r.Open + r.Remembered + r.Locked + r.Snapshots + backlog(r)
		}
		return left == 0
	})
}

func backlog(r nodereport.Report) int {
	return cmp.Or(r.Events, &nodereport.Backlog{}).Count + cmp.Or(r.Changes, &nodereport.Backlog{}).Count
}

// AwaitStored waits until n nodes have no backlog, and returns how long that took.
func (o *Observer) AwaitStored(t testing.TB, n int) time.Duration {
	t.Helper()
	began := time.Now()
	Eventually(t, "the backlog to be stored", func() bool {
		return !slices.ContainsFunc(o.Reports(t, n), func(r nodereport.Report) bool { return backlog(r) > 0 })
	})
	return time.Since(began)
}

// AwaitWaiters waits until so many transactions wait for locks, among n nodes.
func (o *Observer) AwaitWaiters(t testing.TB, n, waiters int) {
	t.Helper()
	Eventually(t, fmt.Sprint(waiters, " waiters"), func() bool {
		count := 0
		for _, r := range o.Reports(t, n) {
			count += r.Waiting
		}
		return count == waiters
	})
}

// AwaitBranches waits until the observer's coordinator can use the branches.
func (o *Observer) AwaitBranches(t testing.TB, names ...string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	if err := o.Client.WaitFor(ctx, names...); err != nil {
		t.Fatal(err)
	}
}

// MeshConfig writes a config.txt for servers of these branches, and returns it with their URLs.
func MeshConfig(t testing.TB, branches ...string) (path, url string) {
	t.Helper()
	var lines, addresses []string
	for _, name := range branches {
		port := Port(t)
		lines, addresses = append(lines, fmt.Sprintf("%s localhost %d %d\n", name, port, Port(t))), append(addresses, Address(port))
	}
	return File(t, "config.txt", strings.Join(lines, "")), strings.Join(addresses, ",")
}

// Get returns the status and the body of a page. Host stands in place of the URL's, unless it is empty.
func Get(t testing.TB, url, host string) (int, string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	request.Host, request.Close = host, true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	body, _ := io.ReadAll(response.Body) // the caller looks at what there is
	return response.StatusCode, string(body)
}
