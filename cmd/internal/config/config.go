// Package config reads the config.txt of server and client: one line of BRANCH HOST PORT [ROUTE_PORT] for
// each server. The program client imports it, so it does not link the NATS server.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/textfile"
)

const (
	maxFileBytes    = 1 << 20
	maxLineBytes    = 4096
	maxPort         = 65535
	routePortOffset = 2000
)

// Server is one line.
type Server struct {
	Branch          string
	Host            string
	Port, RoutePort int
}

// Address returns HOST:PORT.
func (s *Server) Address() string { return net.JoinHostPort(s.Host, strconv.Itoa(s.Port)) }

// Branches returns the servers' branches, in order.
func Branches(servers []Server) []string {
	names := make([]string, len(servers))
	for i := range servers {
		names[i] = servers[i].Branch
	}
	return names
}

// Load reads a file. With namesOnly, which is for an external NATS, only each line's first word counts.
func Load(path string, named program.Encoding, namesOnly bool) ([]Server, error) {
	data, err := readFile(path)
	if pathErr := (*fs.PathError)(nil); errors.As(err, &pathErr) {
		err = pathErr.Err
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read config %s: %w", path, err)
	}
	servers, err := Parse(data, named, namesOnly)
	if err != nil {
		return nil, fmt.Errorf("config %s: %w", path, err)
	}
	return servers, nil
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return nil, errors.New("it is larger than 1 MiB")
	}
	return data, err
}

// Parse reads a config's text.
func Parse(data []byte, named program.Encoding, namesOnly bool) ([]Server, error) {
	var servers []Server
	usedOn := map[string]int{} // the line of each branch and each address
	for line, err := range textfile.NewSplitter(maxLineBytes, named.Encoding).All(data) {
		text := script.Trim(line.Text)
		if !errors.Is(err, bus.ErrLimit) && script.IsBlank(text) {
			continue // a comment need not be text
		}
		var s Server
		if err == nil {
			s, err = parseLine(strings.Fields(text), namesOnly)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line.Number, program.AdviseEncoding(err))
		}
		for _, name := range s.uniqueNames() {
			if first := usedOn[name]; first != 0 {
				return nil, fmt.Errorf("line %d: duplicate %s, also on line %d%s", line.Number, name, first, hint(name))
			}
			usedOn[name] = line.Number
		}
		servers = append(servers, s)
	}
	if len(servers) == 0 {
		return nil, errors.New("it lists no server: write a line such as `A localhost 10001` for each")
	}
	return servers, nil
}

// uniqueNames returns the server's branch and addresses, which no other line may have too.
func (s *Server) uniqueNames() []string {
	names := []string{"branch " + s.Branch}
	host := strings.ToLower(s.Host)
	if host == "localhost" {
		host = "127.0.0.1"
	}
	for _, port := range []int{s.Port, s.RoutePort} {
		if port != 0 {
			names = append(names, "address "+net.JoinHostPort(host, strconv.Itoa(port)))
		}
	}
	return names
}

func hint(name string) string {
	if strings.HasPrefix(name, "address") {
		return " (each server also uses a route port, which is PORT + 2000 unless the line has a fourth word)"
	}
	return ""
}

func parseLine(words []string, namesOnly bool) (s Server, err error) {
	s.Branch, err = bus.BranchName(words[0])
	if err != nil || namesOnly {
		return s, err
	}
	if len(words) < 3 || len(words) > 4 {
		return s, fmt.Errorf("it has %d words: write BRANCH HOST PORT [ROUTE_PORT]", len(words))
	}
	s.Host = strings.TrimSuffix(strings.TrimPrefix(words[1], "["), "]")
	if !isHost(s.Host) {
		return s, fmt.Errorf("bad host %.64q: write a name or an IP address", words[1])
	}
	s.Port, err = parsePort(words[2])
	if err != nil {
		return s, err
	}
	if len(words) == 4 {
		s.RoutePort, err = parsePort(words[3])
		return s, err
	}
	s.RoutePort = s.Port + routePortOffset
	if s.RoutePort > maxPort {
		return s, fmt.Errorf("the route port would be %d: add a ROUTE_PORT of at most %d", s.RoutePort, maxPort)
	}
	return s, nil
}

func isHost(host string) bool {
	badLabel := func(label string) bool { return safe.Token(label) != nil }
	return net.ParseIP(host) != nil || !slices.ContainsFunc(strings.Split(strings.TrimSuffix(host, "."), "."), badLabel)
}

func parsePort(word string) (int, error) {
	port, err := strconv.ParseUint(word, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("bad port %.32q: write a number from 1 to %d", word, maxPort)
	}
	return int(port), nil
}
