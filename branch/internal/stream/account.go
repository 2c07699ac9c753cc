package stream

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

const (
	// How long to go without asking about an account that has no limit, and about one that this user may not ask about.
	unlimitedTime, unaskedTime = 5 * time.Second, time.Hour
	// Events leave a part of the account's storage, up to spareBytes, for what the logs take between a look and a put.
	spareShare, spareBytes = 16, 4 << 20
)

// accountRoom keeps events within the account's storage. For a stream of one replica, NATS checks that limit for each message
// of a batch as it stores them, and keeps those before the one that it refuses.
type accountRoom struct {
	askAt atomic.Int64 // in Unix nanoseconds
}

// narrow lowers the room that a look has found to the account's. It does what it can: NATS refuses what does not fit.
func (a *accountRoom) narrow(ctx context.Context, api *jsapi.API, s *jetstream.StreamInfo, result *node.StreamResult) {
	if s.Config.Replicas > 1 || !result.Atomic || time.Now().UnixNano() < a.askAt.Load() {
		return
	}
	account, err := api.Account(ctx)
	if errors.Is(err, natsreq.ErrDenied) {
		a.askAt.Store(time.Now().Add(unaskedTime).UnixNano())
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
	if room := max(limit-min(limit/spareShare, spareBytes)-int64(tier.Store), 0); result.Room < 0 || room < result.Room {
		result.Room, result.RoomLimit = room, "the account's storage limit"
	}
}
