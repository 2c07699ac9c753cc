// Package varz reads /varz at the HTTP monitoring ports of NATS servers: which server each is, and whether it syncs before it
// acknowledges.
//
// It imports safe.
package varz

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/txbus/txbus/bus/safe"
)

const (
	// Patience is how long a server has to answer.
	Patience = 2 * time.Second
	// maxAnswer is far above a server's few kilobytes.
	maxAnswer = 1 << 20
	maxPorts  = 64
)

var errOtherPort = errors.New("it is not the monitoring port of a NATS server, which is the `http` in its config")

// Client asks some servers' monitoring ports. It is safe for concurrent use.
type Client struct {
	ports  []*url.URL
	client http.Client
}

// New takes each address as an http or https URL, or as HOST:PORT, and refuses any that is among the servers' URLs for clients.
// It makes no request, and must be closed.
func New(addresses, forClients []string) (*Client, error) {
	if len(addresses) > maxPorts {
		return nil, fmt.Errorf("--nats-monitor takes up to %d URLs", maxPorts)
	}
	c := &Client{client: http.Client{
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment},
		// Only the server that was named may answer.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	for i, address := range addresses {
		address = strings.TrimSpace(address)
		if !strings.Contains(address, "://") {
			address = "http://" + address
		}
		u, err := url.Parse(address)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
			// The text may hold a password.
			return nil, fmt.Errorf("URL %d of --nats-monitor is bad: write that of a server's monitoring port, such as http://127.0.0.1:8222", i+1)
		}
		if slices.ContainsFunc(forClients, func(client string) bool { return strings.HasSuffix(client, "://"+u.Host) }) {
			return nil, fmt.Errorf("--nats-monitor %s: %w", safe.Text(u.Host), errOtherPort)
		}
		u.Path, u.RawPath = strings.TrimSuffix(strings.TrimSuffix(u.Path, "/"), "/varz")+"/varz", ""
		c.ports = append(c.ports, u)
	}
	return c, nil
}

// Close frees the connections.
func (c *Client) Close() { c.client.CloseIdleConnections() }

// Server is what a NATS server says of itself.
type Server struct {
	ID, Name, Cluster string
	JetStream, Syncs  bool
}

// Read asks at all the ports at once. It returns the answers, and why each other port has given none.
func (c *Client) Read(ctx context.Context) (servers []Server, failures []error) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	answers, errs := make([]Server, len(c.ports)), make([]error, len(c.ports))
	var requests sync.WaitGroup
	for i, port := range c.ports {
		requests.Go(func() { answers[i], errs[i] = c.get(ctx, port) })
	}
	requests.Wait()
	for i, err := range errs {
		if err == nil {
			servers = append(servers, answers[i])
			continue
		}
		if withURL := (*url.Error)(nil); errors.As(err, &withURL) {
			err = withURL.Err
		}
		failures = append(failures, errors.New(safe.Text(c.ports[i].Host+": "+err.Error())))
	}
	return servers, failures
}

// response is the part of a server's answer that matters here.
type response struct {
	ID      string `json:"server_id"`
	Name    string `json:"server_name"`
	Cluster struct {
		Name string `json:"name"`
	} `json:"cluster"`
	JetStream struct {
		Config *struct {
			SyncAlways bool `json:"sync_always"`
		} `json:"config"`
	} `json:"jetstream"`
}

func (c *Client) get(ctx context.Context, port *url.URL) (Server, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, port.String(), nil)
	if err != nil {
		return Server{}, err
	}
	reply, err := c.client.Do(request)
	if err != nil {
		return Server{}, err
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode != http.StatusOK {
		return Server{}, fmt.Errorf("HTTP status %d", reply.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxAnswer))
	if err != nil {
		return Server{}, err
	}
	var v response
	if json.Unmarshal(body, &v) != nil || v.ID == "" {
		return Server{}, errOtherPort
	}
	config := v.JetStream.Config
	return Server{ID: v.ID, Name: v.Name, Cluster: v.Cluster.Name, JetStream: config != nil, Syncs: config != nil && config.SyncAlways}, nil
}
