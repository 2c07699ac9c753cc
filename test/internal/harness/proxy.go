package harness

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"
)

// Proxy stands between one process and NATS, on loopback. It understands the client protocol well enough to hold
// or drop single messages, which lets a test stop a commit at an exact point.
type Proxy struct {
	Address string

	upstream []string
	mu       sync.Mutex
	rules    []*Rule
	conns    []net.Conn
	cut      bool
	dials    int
}

// Rule holds the messages that it matches, in either direction.
type Rule struct {
	proxy *Proxy
	words []string
	held  []func()
	first []byte
}

// StartProxy forwards each connection to the next of the upstream addresses that answers.
func StartProxy(t testing.TB, upstream ...string) *Proxy {
	t.Helper()
	listener := listen(t)
	p := &Proxy{Address: listener.Addr().String(), upstream: upstream}
	var wg sync.WaitGroup
	wg.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			if server := p.dial(t, conn); server != nil {
				wg.Go(func() { p.pump(conn, server) })
				wg.Go(func() { p.pump(server, conn) })
			}
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		p.Cut(true)
		wg.Wait()
	})
	return p
}

func (p *Proxy) dial(t testing.TB, conn net.Conn) net.Conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := 0; i < len(p.upstream) && !p.cut; i++ {
		p.dials++
		if server, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", p.upstream[p.dials%len(p.upstream)]); err == nil {
			p.conns = append(p.conns, conn, server)
			return server
		}
	}
	_ = conn.Close()
	return nil
}

// Cut closes the connections and refuses new ones, or with false takes them again.
func (p *Proxy) Cut(cut bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = cut
	if cut {
		for _, conn := range p.conns {
			_ = conn.Close()
		}
		p.conns = nil
	}
}

// Hold holds back each message that has all of these words, in its protocol line, headers or payload. A message
// from the process has "PUB " before its subject, and one to it has "MSG ".
func (p *Proxy) Hold(words ...string) *Rule {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := &Rule{proxy: p, words: words}
	p.rules = append(p.rules, r)
	return r
}

// Await waits until the rule has held a message.
func (r *Rule) Await(t testing.TB) {
	t.Helper()
	Eventually(t, "a message with "+strings.Join(r.words, " and "), func() bool {
		r.proxy.mu.Lock()
		defer r.proxy.mu.Unlock()
		return r.first != nil
	})
}

// First returns the subject and payload of the first message that the rule has held, which must have headers.
func (r *Rule) First(t testing.TB) *nats.Msg {
	t.Helper()
	r.Await(t)
	line, rest, _ := bytes.Cut(r.first, []byte("\r\n"))
	_, payload, _ := bytes.Cut(rest, []byte("\r\n\r\n"))
	return &nats.Msg{Subject: strings.Fields(string(line))[1], Data: bytes.TrimSuffix(payload, []byte("\r\n"))}
}

// Lift ends the rule, and returns a function that sends on what it has held. Not calling that drops it.
func (r *Rule) Lift() (release func()) {
	p := r.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rules = slices.DeleteFunc(p.rules, func(other *Rule) bool { return other == r })
	return func() {
		for _, send := range r.held {
			send()
		}
	}
}

func (p *Proxy) pump(from, to net.Conn) {
	defer func() { _, _ = from.Close(), to.Close() }()
	in := bufio.NewReaderSize(from, 64<<10)
	for {
		message, err := readMessage(in)
		if err != nil {
			return
		}
		// One Write is atomic, so a released message cannot split another.
		send := func() { _, _ = to.Write(message) }
		if !p.hold(message, send) {
			send()
		}
	}
}

func (p *Proxy) hold(message []byte, send func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range p.rules {
		if !slices.ContainsFunc(r.words, func(word string) bool { return !bytes.Contains(message, []byte(word)) }) {
			r.held = append(r.held, send)
			if r.first == nil {
				r.first = message
			}
			return true
		}
	}
	return false
}

// readMessage returns one line of the protocol, with its payload if it has one.
func readMessage(in *bufio.Reader) ([]byte, error) {
	line, err := in.ReadBytes('\n')
	words := strings.Fields(string(line))
	if err != nil || len(words) < 3 || !slices.Contains([]string{"PUB", "HPUB", "MSG", "HMSG"}, words[0]) {
		return line, err
	}
	size, err := strconv.Atoi(words[len(words)-1])
	if err != nil {
		return nil, err
	}
	message := slices.Concat(line, make([]byte, size+len("\r\n")))
	_, err = io.ReadFull(in, message[len(line):])
	return message, err
}
