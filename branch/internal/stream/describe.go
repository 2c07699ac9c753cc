package stream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/branch/internal/stream/settings"
	"github.com/txbus/txbus/branch/internal/stream/shared"
	"github.com/txbus/txbus/branch/internal/stream/synccheck"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// headerBytes is what max_msg_size must leave for an append's headers.
const headerBytes = 128

// describer reports a log's extent, limits and health, and who else is in the register. It is safe for concurrent use.
type describer struct {
	loc       *location
	streams   *provisioner
	notes     *noteWriter
	secondLog *secondLogSearch
	syncs     *synccheck.Checker
	shared    *shared.Streams

	mu      sync.Mutex  // held for the whole of a description
	missing retry.Grace // since when the log's stream has not been found
	roster  node.Roster // as last read
	room    roomMeter
}

// describe fills in a result's First, Last and Info. While the log is being opened the register must answer. Later its silence is only
// a problem to report.
func (d *describer) describe(ctx context.Context, result *node.LogResult, opening bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	s, err := d.loc.info(ctx)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return d.loc.missing(ctx, &d.missing)
	}
	d.missing.Reset()
	if err != nil {
		return err
	}
	result.First, result.Last = s.State.FirstSeq, s.State.LastSeq
	info := &node.LogInfo{
		Holes: s.State.NumDeleted > 0, MaxEntries: uint64(max(s.Config.MaxMsgs, 0)), Hazard: settings.LogHazard(&s.Config, d.loc.subject),
		Report: nodereport.LogReport{Stream: d.loc.name, Replicas: max(s.Config.Replicas, d.loc.cfg.Replicas), Current: jsclient.CurrentReplicas(s), Bytes: int64(s.State.Bytes)},
	}
	if size := int(s.Config.MaxMsgSize); size >= bus.MinPayload {
		info.MaxEntryBytes = size - headerBytes
	}
	addProblem := func(problem string) {
		if problem != "" {
			info.Problems = append(info.Problems, problem)
		}
	}
	addProblem(settings.LogUnusable(s))
	addProblem(settings.SideEffect(&s.Config, false))
	addProblem(shortOfReplicas("its log", info.Report.Current, info.Report.Replicas))
	if d.secondLog.found.Load() {
		addProblem(d.secondLog.problem())
	}
	switch err := d.describeRegister(ctx, s, info, addProblem); {
	case retry.IsFatal(err), err != nil && opening:
		return err
	case err != nil:
		addProblem("the register cannot be read, so no other process could take over: " + jsapi.Explain(err).Error())
	}
	info.Roster = d.roster
	d.room.measure(ctx, s, info)
	for _, warning := range []string{d.replicaWarning(s), d.shared.Warning()} {
		if warning != "" {
			info.Warnings = append(info.Warnings, warning)
		}
	}
	d.syncs.Describe(ctx, s, info)
	d.shared.FollowLog(shared.LogSettings{Replicas: s.Config.Replicas, MaxBytes: s.Config.MaxBytes, Capacity: info.Capacity})
	result.Info = info
	return nil
}

// members returns the branches that the register listed when it was last read.
func (d *describer) members() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.roster.Members
}

// describeRegister adds what the register says of the log, and repairs a register that is missing or short of replicas.
func (d *describer) describeRegister(ctx context.Context, log *jetstream.StreamInfo, info *node.LogInfo, addProblem func(string)) error {
	roster, s, err := d.loc.register.Roster(ctx)
	if err != nil {
		return err
	}
	if s == nil {
		// An owner puts its own note back. Without the register, a log that went missing would pass for a new one.
		addProblem("the register, stream " + d.loc.register.Name + ", is missing")
		if _, err := d.loc.info(ctx); err == nil { // or else the log has gone with it, since this description began
			_ = d.streams.prepareRegister(ctx, nil, log) // the next description shows a failure
		}
		return nil
	}
	note, err := d.loc.register.Read(ctx, d.loc.cfg.Branch)
	if err != nil {
		return err
	}
	if d.loc.isForgotten(note, roster) {
		return d.loc.forgotten(note.Log)
	}
	d.roster = roster
	info.Log, info.Unconfirmed, info.StrayInRegister = note.Log, note.Reached == 0 && !note.Stray, note.Stray
	info.Reached, info.Salvage = note.Reached, d.loc.salvage()
	info.Report.Strays = d.notes.strays.Load()
	if len(roster.Strays) > 0 && slices.Index(roster.Members, d.loc.cfg.Branch) == 0 { // one branch tells it for all
		info.Warnings = append(info.Warnings, fmt.Sprintf("stream %s has %d messages that are not txbus's, and are passed over: purge their subjects, such as %s",
			d.loc.register.Name, len(roster.Strays), safe.Brief(roster.Strays[0])))
	}
	addProblem(settings.RegisterFault(&s.Config, d.loc.register.Subject("*")))
	addProblem(settings.SideEffect(&s.Config, false))
	addProblem(d.notes.problem())
	addProblem(shortOfReplicas("the register", jsclient.CurrentReplicas(s), max(s.Config.Replicas, log.Config.Replicas)))
	_ = d.streams.raiseRegister(ctx, s, log) // as above
	return nil
}

func shortOfReplicas(what string, current, wanted int) string {
	if current >= wanted {
		return ""
	}
	return fmt.Sprintf("%s is short of replicas: %d of %d are up to date", what, current, wanted)
}

// replicaWarning is for a log that has a single copy in a cluster, though nobody has asked for that. Otherwise it is "".
func (d *describer) replicaWarning(s *jetstream.StreamInfo) string {
	// A single server with a leaf node connection gives its own name as that of a cluster.
	clustered := s.Cluster != nil && s.Cluster.Name != "" && s.Cluster.Name != s.Cluster.Leader
	if !clustered || d.loc.cfg.Replicas != 0 || s.Config.Replicas > 1 {
		return ""
	}
	return "its log is on one server of a cluster, and would be lost with it: give --replicas 3, or --replicas 1 if that is meant"
}
