package embedded

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/embedded/internal/natsd"
)

// plan is what a Config comes to for this process: which NATS server it runs, and which nodes.
type plan struct {
	nats       natsd.Config
	template   branch.Config // of each branch, but for its name and rank
	branches   []string      // those that this process is to own
	standbys   []string      // the other servers' branches, the likeliest to come here first
	servers    []string      // the branches of a mesh, in order
	subdir     string        // of the data directory: in a mesh this server's branch, and otherwise empty
	privateLog bool          // JetStream runs in a server of its own, outside the cluster
}

func planOf(cfg *Config) (*plan, error) {
	if _, err := bus.NewSubjects(cfg.Prefix); err != nil {
		return nil, err
	}
	if (cfg.DataDir != "") == cfg.InMemory {
		return nil, errors.New("choose one: DataDir, to keep the branches on disk, or InMemory, to lose them at Close")
	}
	server := natsd.Config{Name: "txbus", User: cfg.User, Password: cfg.Password, Token: cfg.Token, TLS: cfg.TLS, Logger: cfg.Logger}
	p := &plan{nats: server, template: cfg.branchConfig()}
	if cfg.Mesh != nil {
		if cfg.Branches != nil || cfg.Listen != "" {
			return nil, errors.New("a mesh takes its branch and address from its own list of servers")
		}
		return p, p.join(cfg.Mesh)
	}
	p.branches = cfg.Branches
	if len(p.branches) == 0 {
		p.branches = []string{"A", "B", "C", "D", "E"}
	}
	p.template.Sole = true // the NATS server is new
	var err error
	p.nats.Host, p.nats.Port, err = splitListen(cmp.Or(cfg.Listen, "127.0.0.1:0"))
	return p, err
}

// nodes returns the branches and the coordinator to run.
func (p *plan) nodes(cfg *Config) host.Config {
	var nodes host.Config
	for rank, name := range slices.Concat(p.branches, p.standbys) {
		b := p.template
		b.Name = name
		if rank >= len(p.branches) {
			b.Rank = rank
		}
		nodes.Branches = append(nodes.Branches, b)
	}
	if cfg.NoCoordinator {
		return nodes
	}
	c := host.CoordinatorFor(&p.template)
	c.Label, c.Slow, c.NoRegister = p.subdir, cfg.Slow, p.nats.StoreDir == ""
	if !cfg.InMemory && len(p.servers) > 1 {
		c.ExpectBranches = strings.Join(p.servers, ",")
	}
	nodes.Coordinator = c
	return nodes
}
