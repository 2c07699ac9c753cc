package register

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// A stray message must neither add a branch or a tombstone, nor take one away. So each is confirmed by something else: a note by its
// log's stream, and a tombstone by its log's note.

// Roster returns the branches, and the register's stream. Both are empty if there is definitely none.
func (r *Register) Roster(ctx context.Context) (roster node.Roster, stream *jetstream.StreamInfo, err error) {
	stream, err = r.api.Stream(ctx, r.Name, r.Subject("*"), r.subjects.BranchControl("-"))
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound), errors.Is(err, jsapi.ErrAbsent), errors.Is(err, jsapi.ErrDisabled):
		return roster, nil, nil
	case err != nil:
		return roster, nil, err
	}
	var names []string
	for _, subject := range slices.Sorted(maps.Keys(stream.State.Subjects)) {
		token := strings.TrimPrefix(subject, r.Subject(""))
		switch gone, isTombstone := parseTombstone(token); {
		case isTombstone:
			roster.Forgotten = append(roster.Forgotten, gone)
		case isBranch(token):
			names = append(names, token)
		default:
			roster.Strays = append(roster.Strays, subject)
		}
	}
	r.mu.Lock()
	before := r.noted
	r.mu.Unlock()
	noted := map[string]bool{}
	for _, name := range names {
		if before[name] && !slices.ContainsFunc(roster.Forgotten, func(gone bus.FencingToken) bool { return gone.Branch == name }) {
			roster.Members, noted[name] = append(roster.Members, name), true
			continue
		}
		noted[name], err = r.addMember(ctx, &roster, name)
		if err != nil {
			return node.Roster{}, nil, err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.noted = noted
	return roster, stream, nil
}

// addMember reads a branch's subject, and makes the branch a member unless its log is forgotten or there is none. It reports
// whether that is by a true note.
func (r *Register) addMember(ctx context.Context, roster *node.Roster, name string) (noted bool, err error) {
	note, err := r.Read(ctx, name)
	if err != nil {
		return false, err
	}
	if note.Stray {
		return false, r.addMemberByLog(ctx, roster, name)
	}
	// The tombstones of its other logs are from before it started anew.
	if at := slices.Index(roster.Forgotten, bus.FencingToken{Branch: name, Log: note.Log}); at >= 0 {
		if note.Tombstoned {
			return false, nil
		}
		if found, err := r.hasTombstone(ctx, roster.Forgotten[at]); found || err != nil {
			return false, err
		}
		roster.Forgotten, roster.Strays = slices.Delete(roster.Forgotten, at, at+1), append(roster.Strays, r.TombstoneSubject(name, note.Log))
	}
	roster.Members = append(roster.Members, name)
	return note.Listed(), nil
}

// addMemberByLog is for a branch's subject that holds a stray message. A user who may not ask for the log takes it to be there.
func (r *Register) addMemberByLog(ctx context.Context, roster *node.Roster, name string) error {
	log, err := r.api.Stream(ctx, jsapi.LogStream(r.prefix, name), "", r.subjects.BranchControl("-"))
	gone := errors.Is(err, jetstream.ErrStreamNotFound)
	if err == nil {
		gone, err = r.forgottenSince(ctx, roster, name, log)
	}
	switch {
	case gone:
		roster.Strays = append(roster.Strays, r.Subject(name))
	case err == nil, errors.Is(err, natsreq.ErrDenied):
		roster.Members = append(roster.Members, name)
	default:
		return err
	}
	return nil
}

// forgottenSince reports whether a log of the branch has been given up since its stream last changed. Only the note told which log that holds.
func (r *Register) forgottenSince(ctx context.Context, roster *node.Roster, name string, log *jetstream.StreamInfo) (bool, error) {
	for _, gone := range roster.Forgotten {
		if gone.Branch != name || gone.Log == 0 { // a tombstone without an identity keeps no log from being served again
			continue
		}
		tombstone, err := r.api.Last(ctx, r.Name, r.TombstoneSubject(name, gone.Log))
		if err != nil {
			return false, err
		}
		if string(tombstone.Data) == tombstoneText && tombstone.Time.After(log.Created) && tombstone.Time.After(log.State.LastTime) {
			return true, nil
		}
	}
	return false, nil
}

func isBranch(token string) bool {
	name, err := bus.BranchName(token)
	return err == nil && name == token
}

func parseTombstone(token string) (gone bus.FencingToken, ok bool) {
	rest, found := strings.CutPrefix(token, tombstonePrefix)
	at := strings.LastIndexByte(rest, '-')
	if !found || at < 0 {
		return gone, false
	}
	log, err := strconv.ParseUint(rest[at+1:], 16, 64)
	return bus.FencingToken{Branch: rest[:at], Log: log}, err == nil && isBranch(rest[:at])
}
