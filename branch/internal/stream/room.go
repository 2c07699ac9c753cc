package stream

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// A server with more room than ampleBytes is taken to have no limit.
const ampleBytes = 4 << 30

// remeasureTime is how long the measure of a server's limit holds.
const remeasureTime = 15 * time.Second

// roomMeter finds out how much more a log can hold.
type roomMeter struct {
	loc *location

	account    *jetstream.AccountInfo // nil while it is not known
	denied     bool                   // this user may not ask for it
	serverRoom int64                  // the latest result of measureServer
	measuredAt time.Time
}

// measure adds to a log's description the tightest of the stream's, the account's and the server's limits.
func (m *roomMeter) measure(ctx context.Context, s *jetstream.StreamInfo, info *node.LogInfo) {
	size := int64(s.State.Bytes)
	info.Report.Room = -1
	limit := func(room int64, share float64, name string) {
		room = max(room, 0)
		if info.Report.Room < 0 || room < info.Report.Room {
			info.Report.Room = room
		}
		if capacity := max(size+int64(float64(room)*share), 1); info.Capacity == 0 || capacity < info.Capacity {
			info.Capacity, info.Limit = capacity, name
		}
	}
	if s.Config.MaxBytes > 0 {
		limit(s.Config.MaxBytes-size, 1, "--max-bytes")
	}
	account := m.readAccount(ctx)
	if account == nil {
		return
	}
	// Of room that all the logs share, this one counts on an equal part, or on one in proportion to its size.
	shareOf := func(used int64) float64 {
		if s.Config.MaxBytes > 0 {
			return 1 // its part is reserved
		}
		return max(1/float64(max(len(info.Roster.Members), 1)), float64(size)/float64(max(used, size, 1)))
	}
	// An account's use counts every replica. So does a limit, unless it is for streams of so many replicas.
	replicas := int64(max(s.Config.Replicas, 1))
	used := int64(account.Store) / replicas
	tier, tiered := account.Tiers["R"+strconv.FormatInt(replicas, 10)]
	switch {
	case tiered && tier.Limits.MaxStore >= 0:
		used = int64(tier.Store) / replicas
		limit(tier.Limits.MaxStore-used, shareOf(used), "the account's storage limit")
	case len(account.Tiers) == 0 && account.Limits.MaxStore >= 0:
		limit(account.Limits.MaxStore/replicas-used, shareOf(used), "the account's max_file")
	case s.Config.MaxBytes <= 0:
		// If the account holds more than was measured, other accounts have reserved room that they do not use.
		if most := m.measureServer(ctx, s, account); most != 0 && most+measureSlack(most) > used {
			limit(most-used, shareOf(used), "the server's max_file_store")
		}
	}
}

// readAccount returns the latest that is known of the account, or nil: a log can do without. It also tells the client its domain.
func (m *roomMeter) readAccount(ctx context.Context) *jetstream.AccountInfo {
	if m.denied {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, jsapi.Patience/2)
	defer cancel()
	account, err := m.loc.js.Account(ctx)
	m.denied = errors.Is(err, natsreq.ErrDenied)
	if err == nil {
		m.account = account
		m.loc.js.SetDomain(account.Domain)
	}
	return m.account
}

// measureServer returns what a single server's own limit leaves the account, or zero. JetStream shows that limit to no
// account. But it checks a new stream's size against it before it looks at the other settings, so a request that can
// never succeed tells whether a size would fit. A cluster checks in the other order.
func (m *roomMeter) measureServer(ctx context.Context, s *jetstream.StreamInfo, account *jetstream.AccountInfo) int64 {
	ours := s.Config.Description == m.loc.description() // or else this user may not be allowed to try
	fresh := !m.measuredAt.IsZero() && (m.serverRoom == 0 || time.Since(m.measuredAt) < remeasureTime)
	if !ours || fresh || s.Cluster != nil && s.Cluster.Name != "" {
		return m.serverRoom
	}
	var failed error
	fits := func(size int64) bool {
		_, err := m.loc.js.Create(ctx, &jetstream.StreamConfig{Name: m.loc.name, MaxBytes: size, MaxAge: -1})
		if jsapi.Code(err) == 0 && !errors.Is(err, natsreq.ErrDenied) {
			failed = cmp.Or(failed, err)
		}
		return failed != nil || jsapi.Code(err) != jsapi.NoStorage
	}
	low, high := int64(0), int64(ampleBytes)
	if !fits(high) {
		for low = 1; high-low > measureSlack(low) && failed == nil; {
			if middle := (low + high) / 2; fits(middle) {
				low = middle
			} else {
				high = middle
			}
		}
		low += int64(account.ReservedStore)
	}
	if failed == nil {
		m.serverRoom, m.measuredAt = low, time.Now()
	}
	return m.serverRoom
}

// measureSlack is by how much a measure may fall short.
func measureSlack(size int64) int64 { return max(size/32, 1024) }
