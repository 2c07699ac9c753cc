package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// The register is a stream with one message for each log that has been created: the number of an entry that is known to
// have been stored. After a crash, JetStream cuts a stream off at the first damage in its files, without a word, and a
// log that has lost its tail or all its entries looks sound by itself. The register shows that it is not.

const (
	// registerInterval is how often a log that grows is noted, and so the most that can go missing unnoticed.
	registerInterval = time.Second
	// lostTime is how long a log must seem lost before the branch gives up. It may be being created, or the answer may
	// have come from a replica that lags.
	lostTime = 3 * time.Second
)

func (l *Log) registerName() string { return l.streamName("TXBUS-REGISTER") }

func (l *Log) registerSubject(branch string) string { return l.cfg.Subjects.Log("register." + branch) }

// readRegister reports whether the log has been created, and notes how far it is known to reach.
func (l *Log) readRegister(ctx context.Context) (bool, error) {
	var last *jetstream.RawStreamMsg
	register, err := l.lookUp(ctx, l.registerName())
	if err == nil {
		last, err = register.GetLastMsgForSubject(ctx, l.registerSubject(l.cfg.Branch))
	}
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound) || errors.Is(err, jetstream.ErrMsgNotFound):
		l.reached = 0
		return false, nil
	case err != nil:
		return false, err
	}
	if l.reached, err = strconv.ParseUint(string(last.Data), 10, 64); err != nil {
		return false, fatalf("subject %s of stream %s holds no number: purge it", last.Subject, l.registerName())
	}
	return true, nil
}

// register enters a log that is not there yet.
func (l *Log) register(ctx context.Context) error {
	if known, err := l.readRegister(ctx); known || err != nil {
		return err
	}
	_, err := l.js.CreateStream(ctx, jetstream.StreamConfig{
		Name: l.registerName(), Description: "txbus: the branches that have a log", Subjects: []string{l.registerSubject("*")},
		Storage: jetstream.FileStorage, Replicas: max(l.cfg.Replicas, 1), MaxMsgsPerSubject: 1,
	})
	if err == nil || errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		err = l.note(ctx, 0)
	}
	return err
}

// note records that the log reaches an entry. It may be called from any goroutine. A former owner's late note can lower
// the number, which only weakens the check until the next.
func (l *Log) note(ctx context.Context, seq uint64) error {
	_, err := l.js.Publish(ctx, l.registerSubject(l.cfg.Branch), strconv.AppendUint(nil, seq, 10), jetstream.WithRetryAttempts(0))
	return err
}

// lost returns the error for a log that is not all there. It turns fatal if that lasts.
func (l *Log) lost(how string) error {
	if l.lostSince.IsZero() {
		l.lostSince = time.Now()
	}
	err := fmt.Errorf("its log, stream %s, %s; restore it, or to go on with what is left, purge subject %s of stream %s",
		l.name, how, l.registerSubject(l.cfg.Branch), l.registerName())
	if time.Since(l.lostSince) > lostTime {
		return fatalError{err}
	}
	return err
}
