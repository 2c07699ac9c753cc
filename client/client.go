// Package client runs strictly serializable transactions on a txbus cluster.
//
// There are three ways to run one, from the fastest to the most flexible:
//
//   - [Client.Run] and [Client.Transfer] send a whole transaction in one request, and [Client.RunEach] sends many.
//   - [Client.Update] runs a function in a transaction, and runs it again if an older one wounds it.
//   - [Client.Begin] gives a [Tx] to operate on, commit or abort by hand.
//
// One that only reads can do so from a snapshot, under no lock: see [Client.View].
//
// A key is BRANCH.name, such as A.alice. It is an account, whose balance no commit leaves below its
// floor; a [Hold] on an account; or a text value, which holds any bytes. [Place] and [Escape] make keys of IDs.
//
// [Client.Pay], [Whole.OnceAt] and [Client.UpdateOnce] take an idempotency key, which makes them safe to repeat.
//
// [Publish] sends an event if and only if its transaction commits. On branches that keep history, [Client.History] gives an
// account's statement, and [Client.Watch] follows the changes.
//
// An error that matches [ErrAborted] means that the transaction had no effect. One that matches
// [ErrUnknownOutcome] means that it may have committed. See [Error].
//
// Outside this module it depends only on nats.go and msgpack, and it does not link the NATS server. Of this module it imports only
// bus and internal packages.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/noderunner"
	"github.com/txbus/txbus/internal/session"
)

const defaultPatience = 5 * time.Second

// Config describes a Client. The zero value works.
type Config struct {
	// Prefix is the one that the cluster puts before its subjects.
	Prefix string
	// Spread gives each transaction a random coordinator. By default a Client's transactions share one,
	// which lets them share frames too.
	Spread bool
	// Patience is how long a call waits for any coordinator to answer before it fails with
	// ErrUnavailable. Zero means 5 s. It does not limit a wait for a lock.
	Patience time.Duration
	// OnWait is told when a transaction has to wait for a lock. It must return promptly, and must not use
	// the Client.
	OnWait func(Wait)
}

// Client is a connection to a cluster. It is safe for concurrent use, and concurrent transactions share
// its NATS messages, so one Client serves a whole program.
type Client struct {
	runner  *noderunner.Runner
	machine *session.Machine // used only on the runner's goroutine
	noEcho  bool
	onWait  func(Wait)
	calls   sync.Pool // of *call

	// For Watch.
	conn     *nats.Conn
	subjects bus.Subjects
	patience time.Duration
	answers  lastAnswers

	afterClose sync.Mutex // serializes the use of the machine once the runner's goroutine has ended
}

// New returns a Client on conn, which stays the caller's to close. It does not wait for the cluster; see
// [Client.WaitFor]. Give conn nats.MaxReconnects(-1) if the Client should outlast any NATS outage.
func New(conn *nats.Conn, cfg Config) (*Client, error) {
	subjects, err := bus.NewSubjects(cfg.Prefix)
	if err != nil {
		return nil, err
	}
	runner, env, err := noderunner.New(conn, noderunner.Options{})
	if err != nil {
		return nil, err
	}
	inbox := conn.NewInbox()
	if !safe.Reply(inbox) {
		return nil, fmt.Errorf("txbus does not answer to the inbox %s: use a prefix that starts with _INBOX", inbox)
	}
	patience := cmp.Or(cfg.Patience, defaultPatience)
	machine := session.New(session.Config{Subjects: subjects, Inbox: inbox, Spread: cfg.Spread, Patience: patience}, env)
	if err := runner.Start(machine, subjects); err != nil {
		return nil, err
	}
	return &Client{
		runner: runner, machine: machine, noEcho: conn.Opts.NoEcho, onWait: cfg.OnWait, conn: conn, subjects: subjects, patience: patience,
	}, nil
}

// Close aborts the open transactions and ends the Client. A commit in flight gets ErrUnknownOutcome. It
// may be called more than once.
func (c *Client) Close() { c.runner.Stop() }

// post runs f on the machine's goroutine. If the Client has closed, so that nothing else uses the machine
// any more, it runs f itself, and the machine ends the transaction.
func (c *Client) post(f func(node.Now)) {
	if !c.runner.Post(f) {
		<-c.runner.Done()
		c.afterClose.Lock()
		defer c.afterClose.Unlock()
		f(node.Now{})
	}
}

func (c *Client) notifyWait(waiter bus.TxnID, blocker *bus.Failure) {
	if c.onWait != nil {
		c.onWait(Wait{Waiter: waiter.String(), Blocker: blocker.Rival.String(), Key: blocker.Key()})
	}
}

// Branch is a branch that a coordinator has heard of.
type Branch struct {
	Name    string
	Durable bool
	// Trouble says why the branch takes no transactions. It is empty if it does.
	Trouble string
}

// Branches lists the cluster's branches, by name. In a cluster that is starting, more may follow.
func (c *Client) Branches(ctx context.Context) ([]Branch, error) {
	return c.awaitBranches(ctx, false, func([]Branch) bool { return true })
}

// WaitFor returns when a coordinator answers and the named branches take transactions. If ctx ends first,
// the error matches ErrUnavailable and names what is missing.
func (c *Client) WaitFor(ctx context.Context, branches ...string) error {
	names := make([]string, len(branches))
	for i, name := range branches {
		var err error
		names[i], err = bus.BranchName(name)
		if err != nil {
			return invalid(err)
		}
	}
	missing := func(known []Branch) []string {
		return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
			return slices.ContainsFunc(known, func(b Branch) bool { return b.Name == name && b.Trouble == "" })
		})
	}
	known, err := c.awaitBranches(ctx, true, func(known []Branch) bool { return len(missing(known)) == 0 })
	names = missing(known)
	if err != nil || len(names) == 0 {
		return err
	}
	f := &bus.Failure{Cause: bus.Unavailable, Branch: names[0], Detail: "cannot reach branch " + strings.Join(names, ", ")}
	if at := slices.IndexFunc(known, func(b Branch) bool { return b.Name == names[0] }); at >= 0 {
		f.Detail += ": " + known[at].Trouble
	}
	return newError(f, ctx.Err())
}

// awaitBranches returns the branches once enough accepts them, or when ctx has ended. Patient is as in session.Watcher.
func (c *Client) awaitBranches(ctx context.Context, patient bool, enough func([]Branch) bool) ([]Branch, error) {
	var branches []Branch
	done := make(chan *bus.Failure, 1)
	w := &session.Watcher{
		Patient: patient,
		Enough:  func(nodes []bus.Node) bool { return ctx.Err() != nil || nodes != nil && enough(branchesOf(nodes)) },
		Done: func(nodes []bus.Node, f *bus.Failure) {
			branches = branchesOf(nodes)
			done <- f
		},
	}
	if !c.runner.Post(func(now node.Now) { c.machine.Watch(now, w) }) {
		return nil, newError(closed(), nil)
	}
	if f := <-done; f != nil {
		return nil, newError(c.explain(f), ctx.Err())
	}
	return branches, nil
}

// explain adds any trouble with the NATS connection to a failure that blames the coordinator, since the two look the same.
func (c *Client) explain(f *bus.Failure) *bus.Failure {
	if f == nil || f.Cause != bus.Unavailable || f.Branch != "" {
		return f
	}
	var why string
	switch state := c.runner.Connection(); {
	case state.Err != nil && state.Err != natsconn.ErrClosed: //nolint:errorlint // one that wraps it has more to say
		why = state.Err.Error()
	case f.Detail == session.Closed:
	case errors.Is(state.Complaint, nats.ErrPermissionViolation):
		why = state.Complaint.Error()
	case c.noEcho:
		why = noderunner.ErrNoEcho.Error()
	default:
		why = c.runner.Offline()
	}
	if why == "" {
		return f
	}
	return &bus.Failure{Cause: f.Cause, Detail: f.Detail + ": " + why, Handover: f.Handover}
}

func branchesOf(nodes []bus.Node) []Branch {
	branches := make([]Branch, len(nodes))
	for i, n := range nodes {
		branches[i] = Branch{Name: n.Branch, Durable: n.Durable, Trouble: safe.Text(n.Trouble)}
	}
	return branches
}

// Begin starts a transaction, and fixes its age. The caller must end it with Commit or Abort: until then
// it keeps its locks, for as long as the Client lives. Ctx bounds only this call.
func (c *Client) Begin(ctx context.Context) (*Tx, error) { return c.newTx(0).begin(ctx) }

// BeginReadOnly starts a transaction that reads a snapshot, as in [Client.View]. The caller must end it with Commit or Abort,
// which do the same: until then the branches keep what it may read. Ctx bounds only this call.
func (c *Client) BeginReadOnly(ctx context.Context) (*Tx, error) {
	return c.newTx(0).readOnly().begin(ctx)
}

// View runs fn in a transaction that reads a snapshot: all the branches as they were at one instant, which is after
// every commit that was acknowledged before the call. It takes no locks, so it neither waits for open transactions nor gets
// in their way. Whatever it reads is true, even if a later read fails. A write fails with ErrInvalid.
//
// A snapshot ends with its branch's owner, or its coordinator. If another has taken over, View runs fn again on a new snapshot,
// so fn must start afresh each time; [Client.BeginReadOnly] never does that. A read fails with ErrUnavailable if its branch is down, and
// with ErrSnapshotTooOld past the branch's limits. Fn must not keep tx.
func (c *Client) View(ctx context.Context, fn func(tx *Tx) error) error {
	for waited := time.Duration(0); ; {
		tx := c.newTx(0).readOnly()
		tx.txn.Waited = waited
		if _, err := tx.begin(ctx); err != nil {
			return err
		}
		if err := tx.attempt(ctx, fn); err == nil || !tx.handedOver() {
			return err
		}
		waited = tx.txn.Waited
	}
}

// Update runs fn in a transaction. It commits if fn returns nil, and aborts if fn returns an error or panics. If the transaction
// is wounded, or is a deadlock's victim, Update runs fn again at the original age, so it wins in the end. It does so too after one
// of its branches, or its coordinator, has changed hands. Fn must therefore be safe to repeat, and must not keep tx.
func (c *Client) Update(ctx context.Context, fn func(tx *Tx) error) error {
	_, err := c.update(ctx, fn)
	return err
}

// update also returns the last attempt.
func (c *Client) update(ctx context.Context, fn func(tx *Tx) error) (*Tx, error) {
	var age int64
	var waited time.Duration
	for {
		tx := c.newTx(age)
		tx.txn.ClientRetries, tx.txn.Waited = true, waited
		err := tx.attempt(ctx, fn)
		// The transaction's own error decides on a retry, since fn may have wrapped or replaced it.
		if lost := tx.Err(); err == nil || !errors.Is(lost, ErrWounded) && !errors.Is(lost, ErrDeadlock) && !tx.handedOver() {
			return tx, err
		}
		age, waited = tx.txn.Age, tx.txn.Waited
	}
}
