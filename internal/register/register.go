// Package register reads and writes the stream that lists a deployment's durable branches.
//
// It has a note for each log: its identity, and the number of an entry that is known to have been stored. After a
// crash, JetStream cuts a stream off at the first damage in its files, without a word, and a log that has lost its tail
// or all its entries looks sound by itself. The register shows that it is not. It also has a mark for each log that an
// operator has given up.
//
// It imports bus, ask, jsapi, node and nats.go.
package register

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/ask"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
)

const (
	// logHeader holds the identity. A note of log format 1 has none.
	logHeader = "Txbus-Log"
	// markPrefix starts the last token of a mark's subject. No branch's name has a small letter.
	markPrefix = "forgotten-"
)

// ErrUnreadable is matched by the error for a note that txbus did not write.
var ErrUnreadable = errors.New("holds no note")

// Register is one deployment's. It is safe for concurrent use.
type Register struct {
	Name string // of its stream

	api      *jsapi.API
	subjects bus.Subjects
}

// New returns the register under a prefix, which must be valid.
func New(api *jsapi.API, prefix string) *Register {
	subjects, _ := bus.NewSubjects(prefix)
	return &Register{Name: jsapi.StreamName("TXBUS-REGISTER", prefix), api: api, subjects: subjects}
}

// Subject returns that of a branch's note.
func (r *Register) Subject(branch string) string { return r.subjects.Log("register." + branch) }

// MarkSubject returns that of the mark which says that a log is forgotten.
func (r *Register) MarkSubject(branch string, log uint64) string {
	return r.Subject(markPrefix + branch + "-" + node.LogName(log))
}

// Note is what the register has on a branch. The zero value is no note.
type Note struct {
	Seq     uint64 // in the register
	Log     uint64 // zero for a log of format 1
	Reached uint64
}

// Listed reports whether there is a note.
func (n Note) Listed() bool { return n.Seq != 0 }

// Blank reports whether there is no note, or one that only lists the branch and knows nothing of its log.
func (n Note) Blank() bool { return n.Log == 0 && n.Reached == 0 }

// Read returns a branch's note.
func (r *Register) Read(ctx context.Context, branch string) (Note, error) {
	msg, err := r.api.Last(ctx, r.Name, r.Subject(branch))
	switch code := jsapi.Code(err); {
	case code == jetstream.JSErrCodeStreamNotFound || code == jetstream.JSErrCodeMessageNotFound:
		return Note{}, nil
	case err != nil:
		return Note{}, err
	}
	note := Note{Seq: msg.Seq}
	note.Reached, err = strconv.ParseUint(string(msg.Data), 10, 64)
	if header := msg.Headers(); err == nil && header.Get(logHeader) != "" {
		note.Log, err = strconv.ParseUint(header.Get(logHeader), 16, 64)
	}
	if err != nil {
		return Note{}, fmt.Errorf("subject %s of stream %s %w: purge it", r.Subject(branch), r.Name, ErrUnreadable)
	}
	return note, nil
}

// Replace writes a branch's note, on condition that the one there is still that of next.Seq. It returns the new
// note's Seq. That is only a hint, since a register in another domain may have answered.
func (r *Register) Replace(ctx context.Context, branch string, next Note) (uint64, error) {
	return r.publish(ctx, r.Subject(branch), strconv.FormatUint(next.Reached, 10), nats.Header{
		logHeader:                           {node.LogName(next.Log)},
		jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(next.Seq, 10)},
	})
}

func (r *Register) publish(ctx context.Context, subject, text string, header nats.Header) (uint64, error) {
	var ack jsapi.Ack
	err := r.api.Do(ctx, ask.Question{Subject: subject, Header: header, Data: []byte(text)}, jsapi.Patience, func(msg *nats.Msg) (ours bool) {
		ack, ours = jsapi.AckOf(msg.Data, r.Name)
		return ours
	})
	if err == nil && ack.Error != nil {
		return 0, ack.Error
	}
	return ack.Sequence, err
}

// Roster returns the branches, and the register's stream. Both are empty if there is definitely none.
func (r *Register) Roster(ctx context.Context) (roster node.Roster, stream *jetstream.StreamInfo, err error) {
	stream, err = r.api.Stream(ctx, r.Name, r.Subject("*"), r.subjects.BranchUpkeep("-"))
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound), errors.Is(err, jsapi.ErrAbsent), errors.Is(err, jsapi.ErrDisabled):
		return roster, nil, nil
	case err != nil:
		return roster, nil, err
	}
	var noted []string
	for _, subject := range slices.Sorted(maps.Keys(stream.State.Subjects)) {
		token := strings.TrimPrefix(subject, r.Subject(""))
		if gone, ok := parseMark(token); ok {
			roster.Forgotten = append(roster.Forgotten, gone)
		} else if isBranch(token) {
			noted = append(noted, token)
		}
	}
	for _, name := range noted {
		if slices.ContainsFunc(roster.Forgotten, func(gone bus.Pin) bool { return gone.Branch == name }) {
			// It may have started anew since.
			note, err := r.Read(ctx, name)
			if err != nil {
				return node.Roster{}, nil, err
			}
			if slices.Contains(roster.Forgotten, bus.Pin{Branch: name, Log: note.Log}) {
				continue
			}
		}
		roster.Members = append(roster.Members, name)
	}
	return roster, stream, nil
}

func isBranch(token string) bool {
	name, err := bus.BranchName(token)
	return err == nil && name == token
}

func parseMark(token string) (gone bus.Pin, ok bool) {
	rest, marked := strings.CutPrefix(token, markPrefix)
	at := strings.LastIndexByte(rest, '-')
	if !marked || at < 0 {
		return gone, false
	}
	log, err := strconv.ParseUint(rest[at+1:], 16, 64)
	return bus.Pin{Branch: rest[:at], Log: log}, err == nil && isBranch(rest[:at])
}

// Forget marks a log as given up for good.
func (r *Register) Forget(ctx context.Context, gone bus.Pin) error {
	subject := r.MarkSubject(gone.Branch, gone.Log)
	_, refused := r.publish(ctx, subject, "forgotten", nil)
	// The acknowledgement may be another register's.
	if _, err := r.api.Last(ctx, r.Name, subject); err != nil {
		return cmp.Or(refused, err)
	}
	return nil
}
