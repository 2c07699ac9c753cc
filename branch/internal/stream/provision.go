package stream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/branch/internal/stream/settings"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/register"
)

const (
	// registerBytes holds about a thousand notes. It applies where streams need a size.
	registerBytes   = 256 << 10
	defaultReplicas = 3
	// tooFewServers is JetStream's whole refusal when it has ruled out no server, and still has too few. For any that it has ruled out
	// it adds the reason, such as being offline.
	tooFewServers = "no suitable peers for placement"
)

// provisioner creates the log's stream and the register's, and applies the flags to them.
type provisioner struct {
	loc *location
	// fewServers is since when JetStream has seemed to lack a third server. It belongs to the goroutine that opens the log.
	fewServers retry.Grace
}

func (p *provisioner) logConfig() *jetstream.StreamConfig {
	return &jetstream.StreamConfig{
		Name: p.loc.name, Description: p.loc.description(), Subjects: []string{p.loc.subject},
		Storage: jetstream.FileStorage, Replicas: max(p.loc.cfg.Replicas, 1), MaxBytes: p.loc.cfg.MaxBytes, Discard: jetstream.DiscardNew,
		AllowDirect: true, DenyDelete: true,
	}
}

// createLog makes the log's stream. No account can ask how many servers JetStream has, so without a number of replicas it
// asks for three, and settles for one only if the refusal shows that there are fewer servers than that, up or down.
func (p *provisioner) createLog(ctx context.Context) (*jetstream.StreamInfo, error) {
	cfg := p.logConfig()
	if p.loc.cfg.Replicas != 0 || p.onSingleServer() {
		return p.create(ctx, cfg)
	}
	cfg.Replicas = defaultReplicas
	s, err := p.loc.js.Create(ctx, cfg)
	var no *jetstream.APIError
	switch {
	case jsapi.Code(err) == jsapi.NotClustered:
	case errors.As(err, &no) && no.ErrorCode == jsapi.NoPeers && no.Description == tooFewServers:
		// JetStream does not know of a server until that has joined, which it may be about to.
		if !retry.IsFatal(p.fewServers.Check(err)) {
			return nil, p.refusal(err, "create", cfg.Name, cfg.Replicas)
		}
		p.loc.cfg.Logger.Warn("JetStream has fewer than three servers, so the new log has one replica: give --replicas 3 once it has them", "branch", p.loc.cfg.Branch)
	default:
		return s, p.refusal(err, "create", cfg.Name, cfg.Replicas)
	}
	return p.create(ctx, p.logConfig())
}

// onSingleServer reports whether the JetStream is the connected server's, and that is in no cluster. Such a server would
// hold three replicas against the account's limits before it said that it cannot have them.
func (p *provisioner) onSingleServer() bool {
	cluster := p.loc.js.Conn().ConnectedClusterName()
	has, _ := p.loc.js.Conn().ConnectedServerJetStream()
	return has && cluster == "" && p.loc.js.Local
}

func (p *provisioner) create(ctx context.Context, cfg *jetstream.StreamConfig) (*jetstream.StreamInfo, error) {
	s, err := p.loc.js.Create(ctx, cfg)
	return s, p.refusal(err, "create", cfg.Name, cfg.Replicas)
}

// conform refuses a log's stream that is not fit, and applies the wanted replicas and size.
func (p *provisioner) conform(ctx context.Context, s *jetstream.StreamInfo) (*jetstream.StreamInfo, error) {
	for _, why := range []string{settings.LogHazard(&s.Config, p.loc.subject), settings.LogUnusable(s)} {
		if why != "" {
			return nil, retry.Fatalf("%s", why)
		}
	}
	changes := map[string]int64{}
	if n := p.loc.cfg.Replicas; n != 0 && n != s.Config.Replicas {
		// Some versions would accept this, and then be unable to load the stream.
		if n > 1 && (s.Cluster == nil || s.Cluster.Name == "") {
			return nil, notClustered(n)
		}
		changes["num_replicas"] = int64(n)
	}
	if size := p.loc.cfg.MaxBytes; size != 0 && size != s.Config.MaxBytes {
		// JetStream meets a lower limit by dropping entries.
		if (s.Config.MaxBytes <= 0 || size < s.Config.MaxBytes) && uint64(size) < 2*s.State.Bytes {
			return nil, retry.Fatalf("stream %s holds %d bytes, and needs as many again for a checkpoint: raise --max-bytes", p.loc.name, s.State.Bytes)
		}
		if s.Config.Discard != jetstream.DiscardNew {
			return nil, retry.Fatalf("stream %s could drop entries with --max-bytes: it needs discard new", p.loc.name)
		}
		changes["max_bytes"] = size
	}
	if len(changes) == 0 {
		return s, nil
	}
	s, err := p.loc.js.Update(ctx, p.loc.name, changes, nil)
	return s, p.refusal(err, "change", p.loc.name, max(p.loc.cfg.Replicas, 1))
}

// prepareRegister creates the register if its stream s is nil, or else checks it. No branch can start without it, so it has as many
// replicas as the log that has most.
func (p *provisioner) prepareRegister(ctx context.Context, s, log *jetstream.StreamInfo) error {
	if s != nil {
		if why := settings.RegisterFault(&s.Config, p.loc.register.Subject("*")); why != "" {
			return retry.Fatalf("%s", why)
		}
		if err := p.raiseRegister(ctx, s, log); retry.IsFatal(err) && p.loc.cfg.Replicas != 0 {
			return err
		}
		return nil // the describer tries again, and reports the missing replicas
	}
	cfg := &jetstream.StreamConfig{
		Name: p.loc.register.Name, Description: "txbus: the branches that have a log", Subjects: []string{p.loc.register.Subject("*")},
		Storage: jetstream.FileStorage, Replicas: log.Config.Replicas, MaxMsgsPerSubject: 1,
	}
	if size := log.Config.MaxBytes; size > 0 {
		cfg.MaxBytes, cfg.Discard = max(min(size, registerBytes), settings.LeastRegisterBytes), jetstream.DiscardNew
	}
	_, err := p.create(ctx, cfg)
	if err == nil && log.State.LastSeq > 0 {
		p.listOthers(ctx)
	}
	return err
}

// listOthers puts the other logs into a register that had been lost, so that a branch which is down still counts. It is best effort:
// this branch must not depend on it.
func (p *provisioner) listOthers(ctx context.Context) {
	names, _ := p.loc.js.Names(ctx, p.loc.cfg.Subjects.Log("*"))
	for _, name := range names {
		branch, ours := strings.CutPrefix(name, jsapi.LogStream(p.loc.cfg.Prefix, ""))
		if _, err := bus.BranchName(branch); !ours || err != nil || name == p.loc.name {
			continue
		}
		if s, err := p.loc.js.Info(ctx, name); err == nil && s.State.LastSeq > 0 {
			_, _ = p.loc.register.Replace(ctx, branch, register.Note{}) // it fails if the branch has been quicker
		}
	}
}

// raiseRegister gives the register's stream s as many replicas as a log, if it has fewer.
func (p *provisioner) raiseRegister(ctx context.Context, s, log *jetstream.StreamInfo) error {
	if s.Config.Replicas >= log.Config.Replicas {
		return nil
	}
	_, err := p.loc.js.Update(ctx, s.Config.Name, map[string]int64{"num_replicas": int64(log.Config.Replicas)}, nil)
	return p.refusal(err, "change", s.Config.Name, log.Config.Replicas)
}

func notClustered(replicas int) error {
	return retry.Fatalf("%d replicas need a NATS cluster of as many servers with JetStream: lower --replicas", replicas)
}

// refusal makes an error fatal if JetStream will not change its mind, and adds what to do.
func (p *provisioner) refusal(err error, verb, name string, replicas int) error {
	var no *jetstream.APIError
	if errors.Is(err, natsreq.ErrDenied) {
		return retry.Fatalf("%w; allow it, or %s stream %s by hand", err, verb, name)
	}
	if !errors.As(err, &no) {
		return err
	}
	var advice string
	switch no.ErrorCode {
	case jsapi.NotClustered:
		return notClustered(replicas)
	case jetstream.JSErrCodeStreamNameInUse:
		return err // another process was first
	case jsapi.NoPeers:
		// Servers that are starting are not counted yet.
		if p.loc.cfg.Starting || !strings.Contains(no.Description, "insufficient storage") {
			return fmt.Errorf("%d replicas need as many JetStream servers that are up (%s): start them, or lower --replicas", replicas, safe.Text(no.Description))
		}
		advice = "lower --max-bytes, or raise the servers' max_file_store"
	case jsapi.SizeRequired:
		advice = "give --max-bytes, such as --max-bytes 256MiB, or make the streams by hand"
	case jsapi.SizeTooLarge:
		advice = "lower --max-bytes to the account's limit for one stream"
	case jsapi.NoStorage:
		advice = "lower --max-bytes or --replicas, or raise the account's max_file or the server's max_file_store"
	case jsapi.TooManyStreams:
		advice = "raise the account's max_streams: txbus needs one for each durable branch, and one more"
	case jsapi.NoTier:
		advice = fmt.Sprintf("the account has no limits for streams of %d replicas: choose other --replicas", replicas)
	case jsapi.SubjectsOverlap:
		advice = "take " + p.loc.cfg.Subjects.Log(">") + " out of that stream's subjects, or use another --prefix"
	default:
		if no.Code != http.StatusBadRequest {
			return err
		}
		advice = "see the account's limits"
	}
	return retry.Fatalf("JetStream refuses to %s stream %s (%s): %s", verb, name, safe.Text(no.Description), advice)
}
