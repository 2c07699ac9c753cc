package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/register"
)

// oldestServer is the first version without known faults in streams and their compare-and-set.
var oldestServer = []int{2, 10, 23}

// atomicServer is the first that has atomic batches.
var atomicServer = []int{2, 12, 0}

func tooOld(version string) bool { return olderThan(version, oldestServer) }

func olderThan(version string, least []int) bool {
	v := make([]int, len(least))
	_, err := fmt.Sscanf(version, "%d.%d.%d", &v[0], &v[1], &v[2])
	return err == nil && slices.Compare(v, least) < 0
}

// CheckJetStream fails if there is definitely no JetStream for this account. It makes nothing.
func (l *Log) CheckJetStream(ctx context.Context) error {
	if _, err := l.lookUp(ctx); errors.Is(err, jsapi.ErrAbsent) || errors.Is(err, jsapi.ErrDisabled) {
		return err
	}
	return nil
}

// Check makes the log's stream ready, creating it if it is new, and says what to change if NATS cannot hold it.
func (l *Log) Check(ctx context.Context) error {
	if version := l.conn.ConnectedServerVersion(); tooOld(version) {
		return fmt.Errorf("NATS server %s can lose stream data: durable branches need 2.10.23 or later", safe.Text(version))
	}
	what := "JetStream cannot open stream " + l.name
	if place := cmp.Or(l.cfg.Place.Domain, l.cfg.Place.APIPrefix); place != "" {
		what += " in " + place + ", if that name is right"
	}
	return insist(ctx, what, func(ctx context.Context) error {
		found, err := l.prepare(ctx, false)
		if err == nil {
			err = l.syncs.atStart(ctx, found.stream)
		}
		if err != nil || l.cfg.Alone {
			return err
		}
		if err := l.checkSideEffects(ctx); err != nil {
			return err
		}
		// JetStream refuses a purge that has both of these, so this finds out only whether trims will be allowed.
		if err := l.api.Purge(ctx, l.name, jetstream.StreamPurgeRequest{Sequence: 1, Keep: math.MaxInt64}); errors.Is(err, natsreq.ErrDenied) {
			return err
		}
		return l.checkTwin(ctx, found.stream.State.LastSeq)
	})
}

// findings is a log's stream, and what the register says of it.
type findings struct {
	stream    *jetstream.StreamInfo
	note      register.Note
	forgotten bool // the note is of a log that has been given up
}

// prepare finds or makes both streams, and checks their settings.
func (l *Log) prepare(ctx context.Context, existing bool) (f findings, err error) {
	f.stream, err = l.lookUp(ctx)
	missing := errors.Is(err, jetstream.ErrStreamNotFound)
	if err != nil && !missing {
		return f, err
	}
	roster, registerStream, err := l.register.Roster(ctx)
	if err == nil && registerStream != nil {
		f.note, err = l.register.Read(ctx, l.cfg.Branch)
	}
	if err != nil {
		return f, err
	}
	f.forgotten = l.isForgotten(f.note, roster)
	switch {
	case missing:
		if err := l.checkNew(ctx, f.note.Listed() && !f.forgotten, existing); err != nil {
			return f, err
		}
		f.stream, err = l.createLog(ctx)
	case f.forgotten && f.stream.State.LastSeq > 0:
		return f, l.forgotten(f.note.Log)
	default:
		f.stream, err = l.conform(ctx, f.stream)
	}
	if err != nil {
		return f, err
	}
	return f, l.prepareRegister(ctx, registerStream, f.stream)
}

// checkNew fails unless a log that this JetStream lacks may be made.
func (l *Log) checkNew(ctx context.Context, noted, existing bool) error {
	if !l.cfg.Alone {
		switch heard, err := l.anyStream(ctx); {
		case err != nil:
			return err
		case heard:
			// A stream answers only once JetStream knows of it, so a second "not found" shows that it is not this one's.
			if _, err := l.lookUp(ctx); !errors.Is(err, jetstream.ErrStreamNotFound) {
				return errors.New("another process is making it")
			}
			return fatalf("its log, stream %s, is in another JetStream domain or account than this process uses: give --js-domain or --js-api-prefix", l.name)
		}
	}
	switch {
	case noted:
		return l.missed.of(l.lost("is missing"))
	case existing:
		return l.mustExist()
	}
	return l.syncs.beforeNewLog(ctx)
}

func (l *Log) mustExist() error {
	if l.cfg.Starting {
		return errors.New("it has no log, and only its own server makes one")
	}
	return l.missed.of(l.lostWithNote())
}

// open is node.LogOpen. The register gives out identities, so that of several claimants all get the same.
func (l *Log) open(ctx context.Context, existing bool, result *node.LogResult) error {
	f, err := l.prepare(ctx, existing)
	if err != nil {
		return err
	}
	if existing && f.stream.State.LastSeq == 0 && (!f.note.Listed() || f.forgotten) {
		return l.mustExist()
	}
	// Where a stray has replaced the note, the entries still have the identity.
	if f.note.Blank() && (!f.note.Stray || f.stream.State.LastSeq == 0) || f.forgotten {
		old := f.note
		_, refused := l.register.Replace(ctx, l.cfg.Branch, register.Note{Seq: old.Seq, Log: rand.Uint64() | 1})
		if f.note, err = l.register.Read(ctx, l.cfg.Branch); err != nil {
			return err
		}
		if f.note == old {
			return errors.Join(errors.New("the register does not take its note"), jsapi.Explain(refused))
		}
	}
	l.reached = f.note.Reached
	if f.note.Log == 0 && f.stream.State.LastSeq > 0 {
		l.reached = 0 // a bare number is a note of format 1, or a stranger's, and only the replay can tell
	}
	if err := l.checkReach(f.stream); err != nil {
		return err
	}
	return l.look(ctx, result, true)
}

// checkReach fails if the stream ends before an entry that the register knows of.
func (l *Log) checkReach(stream *jetstream.StreamInfo) error {
	if last := stream.State.LastSeq; last < l.reached {
		return l.missed.of(l.lost(fmt.Sprintf("is damaged: it ends at entry %d, but entry %d had been stored", last, l.reached)))
	}
	l.missed.clear()
	return nil
}

// CheckAbsent fails unless NATS definitely holds no log for the branch. A branch in memory would hide it, and lose its
// own commits when the durable branch came back.
func (l *Log) CheckAbsent(ctx context.Context) error {
	elsewhere := make(chan bool, 1)
	go func() {
		heard, _ := l.anyStream(ctx) // a user who may not write to a log cannot have hidden one
		elsewhere <- heard
	}()
	err := insist(ctx, "JetStream does not say whether it holds stream "+l.name, func(ctx context.Context) error {
		_, err := l.lookUp(ctx)
		switch {
		case err == nil:
			return l.hides()
		case errors.Is(err, jsapi.ErrAbsent), errors.Is(err, jsapi.ErrDisabled):
			return nil
		case errors.Is(err, natsreq.ErrDenied) && !l.api.Expected():
			return nil
		case !errors.Is(err, jetstream.ErrStreamNotFound):
			return err
		}
		roster, _, err := l.register.Roster(ctx)
		switch {
		case errors.Is(err, natsreq.ErrDenied):
			return nil
		case slices.Contains(roster.Members, l.cfg.Branch):
			return fatalf("it is durable, and its log, stream %s, is missing: restore that and start it as a durable branch, or run txbus forget %s", l.name, l.cfg.Branch)
		}
		return err
	})
	if err == nil && <-elsewhere {
		return l.hides()
	}
	return err
}

func (l *Log) hides() error {
	return fatalf("NATS holds its log, in stream %s: start it as a durable branch (without --memory; for server, with --durable or --data), or use another --prefix", l.name)
}
