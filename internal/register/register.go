// Package register reads and writes the stream that lists a deployment's durable branches.
//
// It has a note for each log: its identity, and the number of an entry that is known to have been stored. After a
// crash, JetStream truncates a stream at the first damage in its files, without a word, and a log that has lost its tail
// or all its entries looks sound by itself. The register shows that it is not. It also has a tombstone for each log that an
// operator has given up.
//
// Each subject keeps one message, so a stray message, one that txbus has not written, takes the place of a note or a tombstone.
// It counts for nothing: see roster.go.
//
// It imports bus, jsapi, natsreq, node and nats.go.
package register

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

const (
	// logHeader holds the identity. A note may have none: see formats.NoIdentity.
	logHeader = "Txbus-Log"
	// tombstonePrefix starts the last token of a tombstone's subject. No branch's name has a small letter.
	tombstonePrefix = "forgotten-"
	// tombstoneText is all that a tombstone holds. The note of its log has it too, in the header tombstoneHeader.
	tombstoneText, tombstoneHeader = "forgotten", "Txbus-Mark"
)

// Register is one deployment's. It is safe for concurrent use.
type Register struct {
	Name string // of its stream

	api      *jsapi.API
	prefix   string
	subjects bus.Subjects

	mu    sync.Mutex
	noted map[string]bool // the branches whose subject has been seen to hold a true note
}

// New returns the register under a prefix, which must be valid.
func New(api *jsapi.API, prefix string) *Register {
	subjects, _ := bus.NewSubjects(prefix)
	return &Register{Name: jsapi.StreamName("TXBUS-REGISTER", prefix), api: api, prefix: prefix, subjects: subjects}
}

// Subject returns that of a branch's note.
func (r *Register) Subject(branch string) string { return r.subjects.Log("register." + branch) }

// TombstoneSubject returns that of the tombstone which says that a log is forgotten.
func (r *Register) TombstoneSubject(branch string, log uint64) string {
	return r.Subject(tombstonePrefix + branch + "-" + node.LogName(log))
}

// Note is what the register has on a branch. The zero value is no note.
type Note struct {
	Seq     uint64 // in the register
	Log     uint64 // or zero: see formats.NoIdentity
	Reached uint64 // an entry of the log that is known to have been stored
	// Tombstoned tells that the log has been given a tombstone. Stray tells that the message is no note, and then only Seq is set.
	Tombstoned, Stray bool
}

// Listed reports whether there is a note.
func (n Note) Listed() bool { return n.Seq != 0 && !n.Stray }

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
	return noteIn(msg), nil
}

func noteIn(msg *jsapi.Message) Note {
	header := msg.Headers()
	identity := header.Get(logHeader)
	reached, badNumber := strconv.ParseUint(string(msg.Data), 10, 64)
	log, badIdentity := strconv.ParseUint(cmp.Or(identity, "0"), 16, 64)
	// JetStream names the stream in its copy of a message, which may be another branch's note.
	if badNumber != nil || badIdentity != nil || identity == "" && reached == 0 || header.Get(jetstream.StreamHeader) != "" {
		return Note{Seq: msg.Seq, Stray: true}
	}
	return Note{Seq: msg.Seq, Log: log, Reached: reached, Tombstoned: header.Get(tombstoneHeader) == tombstoneText}
}

// Replace writes a branch's note, on condition that the one there is still that of next.Seq. It returns the new
// note's Seq. That is only a hint, since a register in another domain may have answered.
func (r *Register) Replace(ctx context.Context, branch string, next Note) (uint64, error) {
	header := nats.Header{
		logHeader:                           {node.LogName(next.Log)},
		jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(next.Seq, 10)},
	}
	if next.Tombstoned {
		header.Set(tombstoneHeader, tombstoneText)
	}
	return r.publish(ctx, r.Subject(branch), strconv.FormatUint(next.Reached, 10), header)
}

func (r *Register) publish(ctx context.Context, subject, text string, header nats.Header) (uint64, error) {
	var ack jsapi.Ack
	err := r.api.Do(ctx, natsreq.Request{Subject: subject, Header: header, Data: []byte(text)}, jsapi.Patience, func(msg *nats.Msg) (ours bool) {
		ack, ours = jsapi.AckOf(msg.Data, r.Name)
		return ours
	})
	if err == nil && ack.Error != nil {
		return 0, ack.Error
	}
	return ack.Sequence, err
}

// Forget gives a log up for good, by writing its tombstone.
func (r *Register) Forget(ctx context.Context, gone bus.FencingToken) error {
	_, refused := r.publish(ctx, r.TombstoneSubject(gone.Branch, gone.Log), tombstoneText, nil)
	// The acknowledgement may be another register's.
	if found, err := r.hasTombstone(ctx, gone); !found {
		return cmp.Or(refused, err, errors.New("the register does not keep the tombstone"))
	}
	note, err := r.Read(ctx, gone.Branch)
	if err == nil && note.Listed() && note.Log == gone.Log && !note.Tombstoned {
		note.Tombstoned = true
		_, err = r.Replace(ctx, gone.Branch, note)
	}
	return err
}

// hasTombstone reports whether a tombstone's subject holds one.
func (r *Register) hasTombstone(ctx context.Context, gone bus.FencingToken) (bool, error) {
	msg, err := r.api.Last(ctx, r.Name, r.TombstoneSubject(gone.Branch, gone.Log))
	return err == nil && string(msg.Data) == tombstoneText, err
}
