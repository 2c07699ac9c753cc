package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/register"
)

const (
	// headerBytes is what max_msg_size must leave for an append's headers.
	headerBytes = 128
	// A replica counts as current within these. JetStream's own verdict flickers under load.
	replicaSilence, replicaLag = 3 * time.Second, 1000
)

// gauge is what one look leaves for the next.
type gauge struct {
	sync.Mutex
	missed     suspicion
	account    *jetstream.AccountInfo // nil while it is not known
	unasked    bool                   // this user may not ask for it
	roster     node.Roster
	serverRoom int64 // see measureServer
	measuredAt time.Time

	model atomic.Pointer[model] // read without the lock; an open has set it
}

// look is node.LogLook. For an open it is strict: the register must answer.
func (l *Log) look(ctx context.Context, result *node.LogResult, opening bool) error {
	g := &l.gauge
	g.Lock()
	defer g.Unlock()
	s, err := l.lookUp(ctx)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return l.missing(ctx, &g.missed)
	}
	if g.missed.clear(); err != nil {
		return err
	}
	result.First, result.Last = s.State.FirstSeq, s.State.LastSeq
	info := &node.LogInfo{
		Holes: s.State.NumDeleted > 0, MaxEntries: uint64(max(s.Config.MaxMsgs, 0)), Hazard: l.logHazard(&s.Config),
		Report: node.LogReport{Stream: l.name, Replicas: max(s.Config.Replicas, l.cfg.Replicas), Current: current(s), Bytes: int64(s.State.Bytes)},
	}
	if size := int(s.Config.MaxMsgSize); size >= bus.MinPayload {
		info.MaxEntryBytes = size - headerBytes
	}
	complain := func(problem string) {
		if problem != "" {
			info.Problems = append(info.Problems, problem)
		}
	}
	complain(logHindrance(s))
	complain(sideEffect(&s.Config, false))
	complain(shortOfReplicas("its log", info.Report.Current, info.Report.Replicas))
	if l.twin.Load() {
		complain(l.twinProblem())
	}
	switch err := l.lookAtRegister(ctx, s, info, complain); {
	case isFatal(err), err != nil && opening:
		return err
	case err != nil:
		complain("the register cannot be read, so no other process could take over: " + jsapi.Explain(err).Error())
	}
	info.Roster = g.roster
	l.lookAtRoom(ctx, s, info)
	for _, warning := range []string{l.replicaWarning(s), *cmp.Or(l.pruner.warning.Load(), new(""))} {
		if warning != "" {
			info.Warnings = append(info.Warnings, warning)
		}
	}
	l.syncs.look(ctx, s, info)
	g.model.Store(&model{replicas: s.Config.Replicas, maxBytes: s.Config.MaxBytes, capacity: info.Capacity})
	result.Info = info
	return nil
}

// current returns how many of a stream's replicas are up to date.
func current(s *jetstream.StreamInfo) int {
	n := 1
	if s.Cluster != nil {
		for _, peer := range s.Cluster.Replicas {
			if !peer.Offline && peer.Active < replicaSilence && (peer.Current || peer.Active > 0 && peer.Lag < min(replicaLag, s.State.Msgs)) {
				n++
			}
		}
	}
	return n
}

func shortOfReplicas(what string, current, wanted int) string {
	if current >= wanted {
		return ""
	}
	return fmt.Sprintf("%s is short of replicas: %d of %d are up to date", what, current, wanted)
}

func (l *Log) lookAtRegister(ctx context.Context, log *jetstream.StreamInfo, info *node.LogInfo, complain func(string)) error {
	roster, s, err := l.register.Roster(ctx)
	if err != nil {
		return err
	}
	if s == nil {
		// An owner puts its own note back. Without the register, a log that went missing would pass for a new one.
		complain("the register, stream " + l.register.Name + ", is missing")
		if _, err := l.lookUp(ctx); err == nil { // or else the log has gone with it, since this look began
			_ = l.prepareRegister(ctx, nil, log) // the next look tells
		}
		return nil
	}
	note, err := l.register.Read(ctx, l.cfg.Branch)
	if err != nil {
		return err
	}
	if l.isForgotten(note, roster) {
		return l.forgotten(note.Log)
	}
	l.gauge.roster = roster
	info.Log, info.Unclaimed, info.StrayNote = note.Log, note.Reached == 0 && !note.Stray, note.Stray
	info.Reached, info.Salvage = note.Reached, l.salvage()
	info.Report.Strays = l.keeper.strays.Load()
	if len(roster.Strays) > 0 && slices.Index(roster.Members, l.cfg.Branch) == 0 { // one branch tells it for all
		info.Warnings = append(info.Warnings, fmt.Sprintf("stream %s has %d messages that are not txbus's, and are passed over: purge their subjects, such as %s",
			l.register.Name, len(roster.Strays), safe.Brief(roster.Strays[0])))
	}
	complain(l.registerFault(&s.Config))
	complain(sideEffect(&s.Config, false))
	complain(l.keeper.problem())
	complain(shortOfReplicas("the register", current(s), max(s.Config.Replicas, log.Config.Replicas)))
	_ = l.raiseRegister(ctx, s, log) // as above
	return nil
}

// isForgotten reports whether an operator has given up the log that a note is of.
func (l *Log) isForgotten(note register.Note, roster node.Roster) bool {
	return note.Listed() && slices.Contains(roster.Forgotten, bus.FencingToken{Branch: l.cfg.Branch, Log: note.Log})
}
