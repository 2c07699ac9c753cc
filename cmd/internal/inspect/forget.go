package inspect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/register"
)

// forgetTime is how long the nodes get to drop a branch.
const forgetTime = 10 * time.Second

// Stakes is what forgetting a branch gives up.
type Stakes struct {
	Branch  string `json:"branch"`
	Durable bool   `json:"durable"`
	// InDoubt is how many transactions hold locks while they wait for it. With MoreInDoubt there may be others, since some
	// branch has not listed all its locks.
	InDoubt     int  `json:"in_doubt"`
	MoreInDoubt bool `json:"more_in_doubt,omitempty"`
	// Stream is its log's, which is left as it is. Log describes that, or else NoLog says why nothing does.
	Stream string     `json:"stream,omitempty"`
	Log    *StoredLog `json:"log,omitempty"`
	NoLog  string     `json:"no_log,omitempty"`

	tombstoned, live []bus.FencingToken // its logs, by whether the register has a tombstone for them
	unheard          bool               // no node at all has answered
}

// Already reports whether each of its logs has been forgotten before.
func (s *Stakes) Already() bool { return s.Durable && len(s.live) == 0 }

// StoredLog is what JetStream has of a log.
type StoredLog struct {
	Entries     uint64    `json:"entries"`
	Bytes       uint64    `json:"bytes"`
	LastEntry   uint64    `json:"last_entry"`
	LastWritten time.Time `json:"last_written,omitzero"`
}

// Forgetter removes a branch that nobody serves from the cluster's list. It must be closed.
type Forgetter struct {
	branch   string
	prefix   string
	conn     *nats.Conn
	subjects bus.Subjects
	api      *jsapi.API
	register *register.Register
}

// NewForgetter returns one for a branch. It makes no request.
func NewForgetter(conn *nats.Conn, prefix string, place jsapi.Place, branch string) (*Forgetter, error) {
	subjects, err := bus.NewSubjects(prefix)
	if err != nil {
		return nil, err
	}
	api, err := jsapi.New(conn, place)
	if err != nil {
		return nil, err
	}
	return &Forgetter{branch: branch, prefix: prefix, conn: conn, subjects: subjects, api: api, register: register.New(api, prefix)}, nil
}

// Close ends its subscription.
func (f *Forgetter) Close() { f.api.Close() }

// Assess returns what is at stake, and changes nothing. It fails if the branch cannot be forgotten.
func (f *Forgetter) Assess(ctx context.Context) (*Stakes, error) {
	status, err := Survey(ctx, f.conn, f.subjects, true, nil)
	if err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(status.Nodes, func(n Node) bool { return n.Name == f.branch }); at >= 0 {
		n := &status.Nodes[at]
		return nil, fmt.Errorf("branch %s has not gone: process %s is there as %s", f.branch, n.Process, n.Role)
	}
	s := &Stakes{Branch: f.branch, InDoubt: status.waitingFor(f.branch), unheard: len(status.Nodes) == 0}
	_, truncated := status.Locks()
	s.MoreInDoubt = truncated || s.unheard || slices.ContainsFunc(status.Unowned, func(name string) bool { return name != f.branch })
	s.tombstoned, s.live, err = f.logs(ctx, status)
	if err != nil {
		return nil, err
	}
	s.Durable = len(s.tombstoned)+len(s.live) > 0
	switch {
	case s.Durable:
		s.Stream = jsapi.LogStream(f.prefix, f.branch)
		s.Log, s.NoLog = f.describe(ctx, s.Stream)
	case s.InDoubt == 0 && !slices.Contains(status.Unowned, f.branch):
		return nil, fmt.Errorf("neither the register nor any node knows of a branch %s: see txbus status", f.branch)
	}
	return s, ctx.Err()
}

// describe returns a log's stream, or why it cannot. That is no failure: a lost log is the usual reason to forget a branch.
func (f *Forgetter) describe(ctx context.Context, stream string) (log *StoredLog, why string) {
	info, err := f.api.Stream(ctx, stream, "", f.subjects.BranchControl("-"))
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound):
		return nil, "this JetStream has no such stream"
	case err != nil:
		return nil, jsapi.Explain(err).Error()
	}
	state := &info.State
	return &StoredLog{Entries: state.Msgs, Bytes: state.Bytes, LastEntry: state.LastSeq, LastWritten: state.LastTime}, ""
}

// Reassess is Assess, after a person has taken time to agree to earlier stakes. It also fails if the branch has been
// back meanwhile, since it may then hold what they did not agree to give up.
func (f *Forgetter) Reassess(ctx context.Context, agreed *Stakes) (*Stakes, error) {
	s, err := f.Assess(ctx)
	if err != nil {
		return nil, err
	}
	otherLog := slices.ContainsFunc(s.live, func(log bus.FencingToken) bool { return !slices.Contains(agreed.live, log) })
	written := s.Log != nil && (agreed.Log == nil || s.Log.LastEntry != agreed.Log.LastEntry)
	if otherLog || written {
		return nil, fmt.Errorf("the log of branch %s has changed since the question, so nothing was forgotten: run this again", f.branch)
	}
	return s, nil
}

// Forget gives up what has just been assessed, and has the nodes resolve the transactions that waited for the branch. Each log gets a
// tombstone in the register first, so that it can never come back and contradict them. It is safe to run again.
func (f *Forgetter) Forget(ctx context.Context, s *Stakes) error {
	for _, log := range s.live {
		if err := f.register.Forget(ctx, log); err != nil {
			return fmt.Errorf("cannot write to the register: %w", jsapi.Explain(err))
		}
	}
	gone := slices.Concat(s.tombstoned, s.live)
	if !s.Durable {
		gone = []bus.FencingToken{{Branch: f.branch, Epoch: node.FirstMemoryEpoch}}
	}
	for deadline := time.Now().Add(forgetTime); time.Now().Before(deadline); {
		asOperator(&bus.Message{Kind: bus.KindForget, Tokens: gone}, func(header nats.Header, payload []byte) {
			_ = f.conn.PublishMsg(&nats.Msg{Subject: f.subjects.CoordBeats(), Header: header, Data: payload}) // a survey shows its effect
		})
		if s.unheard {
			return f.conn.FlushTimeout(node.PatienceTime)
		}
		status, err := Survey(ctx, f.conn, f.subjects, true, nil)
		if err != nil {
			return err
		}
		if !slices.Contains(status.Unowned, f.branch) && status.waitingFor(f.branch) == 0 {
			return nil
		}
	}
	return fmt.Errorf("some nodes still wait for branch %s: run this again", f.branch)
}

// logs returns each log that the branch is known to have had, by whether the register has a tombstone for it.
func (f *Forgetter) logs(ctx context.Context, status *Status) (tombstoned, live []bus.FencingToken, err error) {
	roster, stream, err := f.register.Roster(ctx)
	if err != nil {
		return nil, nil, fmt.Errorf("cannot read the register: %w", jsapi.Explain(err))
	}
	logs, listed := status.logsOf(f.branch)
	member := slices.Contains(roster.Members, f.branch)
	tombstoned = slices.DeleteFunc(roster.Forgotten, func(t bus.FencingToken) bool { return t.Branch != f.branch })
	if stream == nil && len(logs) > 0 || listed && !member && len(tombstoned) == 0 {
		return nil, nil, errors.New("branch " + f.branch + " is durable, but its register is out of reach: give the --js-domain of its log; " +
			"in a mesh of two, start its server on an empty directory instead")
	}
	if member {
		note, err := f.register.Read(ctx, f.branch)
		if err != nil {
			return nil, nil, fmt.Errorf("cannot read the register: %w", jsapi.Explain(err))
		}
		logs = append(logs, note.Log)
	}
	for _, log := range logs {
		if token := (bus.FencingToken{Branch: f.branch, Log: log}); !slices.Contains(tombstoned, token) && !slices.Contains(live, token) {
			live = append(live, token)
		}
	}
	return tombstoned, live, nil
}

// logsOf returns the logs that coordinators have seen a branch with, and whether some owner's register lists it.
func (s *Status) logsOf(branch string) (logs []uint64, listed bool) {
	for i := range s.Nodes {
		n := &s.Nodes[i]
		if log, err := strconv.ParseUint(n.DownLogs[branch], 16, 64); err == nil {
			logs = append(logs, log)
		}
		listed = listed || slices.Contains(n.Roster, branch)
	}
	return logs, listed
}

// waitingFor counts the transactions that are in doubt until a branch is back.
func (s *Status) waitingFor(branch string) int {
	locks, _ := s.Locks()
	txns := map[string]bool{}
	for _, l := range locks {
		if l.Missing == branch {
			txns[l.Txn] = true
		}
	}
	return len(txns)
}
