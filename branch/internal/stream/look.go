package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/ask"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
)

const (
	// headerBytes is what max_msg_size must leave for an append's headers.
	headerBytes = 128
	// A replica counts as current within these. JetStream's own verdict flickers under load.
	replicaSilence, replicaLag = 3 * time.Second, 1000
	// A server with more room than this is taken to have no limit.
	ampleBytes = 4 << 30
)

// gauge is what one look leaves for the next.
type gauge struct {
	sync.Mutex
	missed     suspicion
	account    *jetstream.AccountInfo // nil while it is not known
	unasked    bool                   // this user may not ask for it
	roster     node.Roster
	serverRoom int64 // what the server would let a stream reserve; zero for no known limit
	measuredAt time.Time
}

// look is node.LogLook. For an open it is strict: the register must answer.
func (l *Log) look(ctx context.Context, result *node.LogResult, opening bool) error {
	g := &l.gauge
	g.Lock()
	defer g.Unlock()
	s, err := l.lookUp(ctx)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return g.missed.of(l.lost("is missing"))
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
		_ = l.prepareRegister(ctx, nil, log) // the next look tells
		return nil
	}
	note, err := l.register.Read(ctx, l.cfg.Branch)
	if err != nil {
		return err
	}
	if note.Seq != 0 && slices.Contains(roster.Forgotten, bus.Pin{Branch: l.cfg.Branch, Log: note.Log}) {
		return l.forgotten(note.Log)
	}
	l.gauge.roster = roster
	info.Log, info.Unclaimed = note.Log, note.Reached == 0
	complain(l.registerFault(&s.Config))
	complain(l.keeper.problem())
	complain(shortOfReplicas("the register", current(s), max(s.Config.Replicas, log.Config.Replicas)))
	_ = l.raiseRegister(ctx, s, log) // as above
	return nil
}

// lookAtRoom finds the tightest of the stream's, the account's and the server's limits. A limit that all the logs share
// counts for this one with an equal part of what is free.
func (l *Log) lookAtRoom(ctx context.Context, s *jetstream.StreamInfo, info *node.LogInfo) {
	size, sharers := int64(s.State.Bytes), int64(max(len(info.Roster.Members), 1))
	info.Report.Room = -1
	limit := func(room, sharers int64, name string) {
		room = max(room, 0)
		if info.Report.Room < 0 || room < info.Report.Room {
			info.Report.Room = room
		}
		if capacity := max(size+room/sharers, 1); info.Capacity == 0 || capacity < info.Capacity {
			info.Capacity, info.Limit = capacity, name
		}
	}
	if s.Config.MaxBytes > 0 {
		limit(s.Config.MaxBytes-size, 1, "--max-bytes")
		sharers = 1 // its part is reserved
	}
	account := l.readAccount(ctx)
	if account == nil {
		return
	}
	// An account's use counts every replica. So does a limit, unless it is for streams of so many replicas.
	replicas := int64(max(s.Config.Replicas, 1))
	tier, tiered := account.Tiers["R"+strconv.FormatInt(replicas, 10)]
	switch {
	case tiered && tier.Limits.MaxStore >= 0:
		limit(tier.Limits.MaxStore-int64(tier.Store)/replicas, sharers, "the account's storage limit")
	case len(account.Tiers) == 0 && account.Limits.MaxStore >= 0:
		limit((account.Limits.MaxStore-int64(account.Store))/replicas, sharers, "the account's max_file")
	case s.Config.MaxBytes <= 0:
		if room := l.measureServer(ctx, s); room != 0 {
			limit(room-int64(account.Store), sharers, "the server's max_file_store")
		}
	}
}

// readAccount returns the latest that is known of the account, or nil. A log can do without.
func (l *Log) readAccount(ctx context.Context) *jetstream.AccountInfo {
	g := &l.gauge
	if g.unasked {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, jsapi.Patience/2)
	defer cancel()
	account, err := l.api.Account(ctx)
	if g.unasked = errors.Is(err, ask.ErrDenied); err == nil {
		g.account = account
		l.domain.Store(&account.Domain)
	}
	return g.account
}

// measureServer returns a single server's own limit, which JetStream shows to no account. But it checks a new stream's
// size against it before it looks at the other settings, so a request that can never succeed tells whether a size would
// fit. A cluster checks in the other order.
func (l *Log) measureServer(ctx context.Context, s *jetstream.StreamInfo) int64 {
	g := &l.gauge
	ours := s.Config.Description == l.logConfig().Description // or else this user may not be allowed to try
	fresh := !g.measuredAt.IsZero() && (g.serverRoom == 0 || time.Since(g.measuredAt) < checkTime)
	if !ours || fresh || s.Cluster != nil && s.Cluster.Name != "" {
		return g.serverRoom
	}
	var failed error
	fits := func(size int64) bool {
		_, err := l.api.Create(ctx, &jetstream.StreamConfig{Name: l.name, MaxBytes: size, MaxAge: -1})
		if jsapi.Code(err) == 0 && !errors.Is(err, ask.ErrDenied) {
			failed = cmp.Or(failed, err)
		}
		return failed != nil || jsapi.Code(err) != jsapi.NoStorage
	}
	low, high := int64(0), int64(ampleBytes)
	if !fits(high) {
		for low = 1; high-low > max(low/32, 1024) && failed == nil; {
			if middle := (low + high) / 2; fits(middle) {
				low = middle
			} else {
				high = middle
			}
		}
	}
	if failed == nil {
		g.serverRoom, g.measuredAt = low, time.Now()
	}
	return g.serverRoom
}
