package stream

import (
	"context"
	"fmt"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/register"
)

// location is where a log and its note in the register are. It never changes, so every goroutine may use it. Its methods word the
// errors for a log that is not there, which name both places.
type location struct {
	cfg      Config
	js       *jsclient.Client
	register *register.Register
	name     string // of the log's stream
	subject  string // of its entries
}

func (loc *location) info(ctx context.Context) (*jetstream.StreamInfo, error) {
	return loc.js.Info(ctx, loc.name)
}

// description marks a log's stream as one that txbus has created.
func (loc *location) description() string { return "txbus: the log of branch " + loc.cfg.Branch }

// lost returns the error for a log that is not all there.
func (loc *location) lost(how string) error {
	return fmt.Errorf("its log, stream %s, %s; see the NATS server's log for a stream that it could not load, %s", loc.name, how, loc.salvage())
}

// salvage tells an operator how to go on without the entries that are lost.
func (loc *location) salvage() string {
	return fmt.Sprintf("restore it, or to go on with what is left, purge subject %s of stream %s", loc.register.Subject(loc.cfg.Branch), loc.register.Name)
}

func (loc *location) lostWithNote() error {
	return fmt.Errorf("its log, stream %s, is missing, and the register's note of it is gone too; restore both, or start again to begin empty", loc.name)
}

// missing returns the error for a log whose stream is not there. The advice depends on the register, and must not depend on
// whether an open, a read or a description is the first to give up.
func (loc *location) missing(ctx context.Context, grace *retry.Grace) error {
	switch note, err := loc.register.Read(ctx, loc.cfg.Branch); {
	case err == nil && !note.Listed():
		return grace.Check(loc.lostWithNote())
	case err != nil && !retry.IsFatal(retry.FatalIfPermanent(err)):
		return fmt.Errorf("its log, stream %s, is missing, and the register cannot be read: %w", loc.name, jsapi.Explain(err))
	}
	return grace.Check(loc.lost("is missing"))
}

// isForgotten reports whether an operator has given up the log that a note is of.
func (loc *location) isForgotten(note register.Note, roster node.Roster) bool {
	return note.Listed() && slices.Contains(roster.Forgotten, bus.FencingToken{Branch: loc.cfg.Branch, Log: note.Log})
}

func (loc *location) forgotten(log uint64) error {
	return retry.Fatalf("its log has been %w, and the other branches have gone on without it: "+
		"delete stream %s to start empty, or, at the risk of transfers that are half done, purge subject %s of stream %s",
		node.ErrForgotten, loc.name, loc.register.TombstoneSubject(loc.cfg.Branch, log), loc.register.Name)
}
