package stream

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/branch/internal/stream/synccheck"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/register"
)

// opener decides whether a branch has a log, may have a new one, or has lost one. It belongs to the goroutine that reads the log.
type opener struct {
	loc       *location
	streams   *provisioner
	loss      *lossCheck
	secondLog *secondLogSearch
	syncs     *synccheck.Checker
}

// findings is a log's stream, and what the register says of it.
type findings struct {
	stream    *jetstream.StreamInfo
	note      register.Note
	forgotten bool // the note is of a log that has been given up
}

// prepare finds or creates the log's stream and the register's, and checks their settings. With existing it creates no log.
func (o *opener) prepare(ctx context.Context, existing bool) (f findings, err error) {
	f.stream, err = o.loc.info(ctx)
	missing := errors.Is(err, jetstream.ErrStreamNotFound)
	if err != nil && !missing {
		return f, err
	}
	roster, registerStream, err := o.loc.register.Roster(ctx)
	if err == nil && registerStream != nil {
		f.note, err = o.loc.register.Read(ctx, o.loc.cfg.Branch)
	}
	if err != nil {
		return f, err
	}
	f.forgotten = o.loc.isForgotten(f.note, roster)
	switch {
	case missing:
		if err := o.checkNew(ctx, f.note.Listed() && !f.forgotten, existing); err != nil {
			return f, err
		}
		f.stream, err = o.streams.createLog(ctx)
	case f.forgotten && f.stream.State.LastSeq > 0:
		return f, o.loc.forgotten(f.note.Log)
	default:
		f.stream, err = o.streams.conform(ctx, f.stream)
	}
	if err != nil {
		return f, err
	}
	return f, o.streams.prepareRegister(ctx, registerStream, f.stream)
}

// checkNew fails unless a log that this JetStream lacks may be created. Noted tells that the register lists one.
func (o *opener) checkNew(ctx context.Context, noted, existing bool) error {
	if !o.loc.cfg.Alone {
		switch heard, err := o.secondLog.anyStream(ctx); {
		case err != nil:
			return err
		case heard:
			// A stream answers only once JetStream knows of it, so a second "not found" shows that it is not this one's.
			if _, err := o.loc.info(ctx); !errors.Is(err, jetstream.ErrStreamNotFound) {
				return errors.New("another process is making it")
			}
			return retry.Fatalf("its log, stream %s, is in another JetStream domain or account than this process uses: give --js-domain or --js-api-prefix", o.loc.name)
		}
	}
	switch {
	case noted:
		return o.loss.grace.Check(o.loc.lost("is missing"))
	case existing:
		return o.mustExist()
	}
	return o.syncs.BeforeNewLog(ctx)
}

// mustExist returns the error for a process that may not create the log, and finds none.
func (o *opener) mustExist() error {
	if o.loc.cfg.Starting {
		return errors.New("it has no log, and only its own server makes one")
	}
	return o.loss.grace.Check(o.loc.lostWithNote())
}

// open prepares the log, and sees to it that it has an identity. That is set in the register by compare-and-set, so that all the
// processes which campaign for a new branch get the same.
func (o *opener) open(ctx context.Context, existing bool) error {
	f, err := o.prepare(ctx, existing)
	if err != nil {
		return err
	}
	if existing && f.stream.State.LastSeq == 0 && (!f.note.Listed() || f.forgotten) {
		return o.mustExist()
	}
	// Where a stray message has replaced the note, the entries still have the identity.
	if f.note.Blank() && (!f.note.Stray || f.stream.State.LastSeq == 0) || f.forgotten {
		old := f.note
		_, refused := o.loc.register.Replace(ctx, o.loc.cfg.Branch, register.Note{Seq: old.Seq, Log: rand.Uint64() | 1})
		f.note, err = o.loc.register.Read(ctx, o.loc.cfg.Branch)
		if err != nil {
			return err
		}
		if f.note == old {
			return errors.Join(errors.New("the register does not take its note"), jsapi.Explain(refused))
		}
	}
	o.loss.reached = f.note.Reached
	if f.note.Log == 0 && f.stream.State.LastSeq > 0 {
		o.loss.reached = 0 // a bare number may be a stray message, and only the replay can tell: see formats.NoIdentity
	}
	return o.loss.check(f.stream)
}
