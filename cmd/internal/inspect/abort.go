package inspect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// answerTime is how long a coordinator gets to hear from the participants.
const answerTime = 3 * time.Second

// answers is what a node may say to an operator's abort. Any other reply is not a node's: a stream that covers the subject sends one too.
var answers = []string{node.NotOpen, bus.Running.String(), bus.Prepared.String(), bus.Committed.String(), bus.Aborted.String(), bus.Unknown.String()}

// Abort ends a transaction by the path that a wound takes, and returns its full ID. The error says why it could not.
// Name may leave out the part from the @ on, if that is unambiguous.
func Abort(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, name string) (string, error) {
	status, err := Survey(ctx, conn, subjects, true, nil)
	if err != nil {
		return name, err
	}
	locks, _ := status.Locks()
	exact := slices.ContainsFunc(locks, func(l Lock) bool { return l.Txn == name })
	locks = slices.DeleteFunc(locks, func(l Lock) bool { return l.Txn != name && (exact || !strings.HasPrefix(l.Txn, name+"@")) })
	for _, l := range locks {
		if l.Txn != locks[0].Txn {
			return name, fmt.Errorf("%s could be %s or %s", name, locks[0].Txn, l.Txn)
		}
	}
	if len(locks) > 0 {
		name = locks[0].Txn
	}
	number, coord, ok := strings.Cut(strings.TrimPrefix(name, "tx"), "@")
	n, _ := strconv.ParseUint(number, 10, 64) // zero if it is none
	switch {
	case !ok && len(locks) > 0:
		return name, abortPlain(ctx, conn, subjects, name, locks)
	case n == 0 || safe.Token(coord) != nil:
		return name, fmt.Errorf("%s holds no lock and waits for none: see txbus locks", name)
	}
	answer := cancel(ctx, conn, subjects.CoordControl(coord), bus.TxnID{Coord: coord, N: n})
	return name, explain(name, answer, locks)
}

func explain(name, answer string, locks []Lock) error {
	at := slices.IndexFunc(locks, func(l Lock) bool { return l.Missing != "" })
	switch {
	case answer == bus.Aborted.String():
		return nil
	case answer == bus.Committed.String():
		return fmt.Errorf("it is too late: %s has committed", name)
	case at >= 0:
		return fmt.Errorf("%s is in doubt: branch %s may have voted YES, and then it has committed; it ends when that branch is back", name, locks[at].Missing)
	case answer == "":
		return fmt.Errorf("the coordinator of %s gives no answer: if that has died, or a branch has, the others settle it within seconds", name)
	}
	return fmt.Errorf("%s has already ended", name)
}

func abortPlain(ctx context.Context, conn *nats.Conn, subjects bus.Subjects, name string, locks []Lock) error {
	var branches []string
	for _, l := range locks {
		branch, _, _ := strings.Cut(l.Key, ".")
		if l.State == "prepared" || l.State == "voting" {
			return fmt.Errorf("%s has prepared, and its sender may have committed it elsewhere; once you know, send `%s COMMIT` or `%s ABORT` to %s",
				name, name, name, subjects.Ops(branch))
		}
		if safe.Token(branch) == nil && !slices.Contains(branches, branch) {
			branches = append(branches, branch)
		}
	}
	for _, branch := range branches {
		if cancel(ctx, conn, subjects.BranchControl(branch), bus.TxnID{Coord: name}) != bus.Aborted.String() {
			return errors.New(name + " has moved on at branch " + branch + ": see txbus locks")
		}
	}
	return nil
}

// cancel returns a node's answer, or "" if there is none.
func cancel(ctx context.Context, conn *nats.Conn, subject string, id bus.TxnID) (answer string) {
	requester, err := natsreq.New(conn)
	if err != nil {
		return ""
	}
	defer requester.Close()
	asOperator(&bus.Message{Kind: bus.KindCancel, Txn: id}, func(header nats.Header, payload []byte) {
		q := natsreq.Request{Subject: subject, Header: header, Data: payload}
		_ = requester.Do(ctx, q, answerTime, func(msg *nats.Msg) bool { // without an answer there is none to return
			if slices.Contains(answers, string(msg.Data)) {
				answer = string(msg.Data)
			}
			return answer != ""
		})
	})
	return answer
}

// asOperator encodes a message, and has its NATS messages sent.
func asOperator(m *bus.Message, send func(header nats.Header, payload []byte)) {
	encoder := bus.NewEncoder("operator", bus.MinPayload, func(lines []string, payload []byte) { send(nats.Header{bus.Header: lines}, payload) })
	encoder.Add(m)
	encoder.Flush()
}
