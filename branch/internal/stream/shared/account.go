package shared

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

const (
	// How long to go without asking about an account that has no limit, and about one that this user may not ask about.
	unlimitedTime, deniedTime = 5 * time.Second, time.Hour
	// Events leave a part of the account's storage, up to reserveBytes, for what the logs take between this check and a put.
	reserveShare, reserveBytes = 16, 4 << 20
)

// accountRoom keeps events within the account's storage. For a stream of one replica, NATS checks that limit for each message
// of a batch as it stores them, and keeps those before the one that it refuses.
type accountRoom struct {
	askAt atomic.Int64 // in Unix nanoseconds
}

// narrow lowers the room in a stream's description to the account's. It is best effort: NATS refuses what does not fit.
func (a *accountRoom) narrow(ctx context.Context, js *jsclient.Client, s *jetstream.StreamInfo, result *node.StreamResult) {
	if s.Config.Replicas > 1 || !result.Atomic || time.Now().UnixNano() < a.askAt.Load() {
		return
	}
	account, err := js.Account(ctx)
	if errors.Is(err, natsreq.ErrDenied) {
		a.askAt.Store(time.Now().Add(deniedTime).UnixNano())
		return
	}
	tier := account.Tier
	if len(account.Tiers) > 0 {
		tier = account.Tiers["R1"]
	}
	limit := tier.Limits.MaxStore
	if err != nil || limit <= 0 {
		a.askAt.Store(time.Now().Add(unlimitedTime).UnixNano())
		return
	}
	if room := max(limit-min(limit/reserveShare, reserveBytes)-int64(tier.Store), 0); result.Room < 0 || room < result.Room {
		result.Room, result.RoomLimit = room, "the account's storage limit"
	}
}
