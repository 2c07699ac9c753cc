package crash

import (
	"context"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// duo is two processes that each serve A and B, and run a coordinator.
type duo struct {
	*harness.Observer
	env     *harness.Environment
	members []*harness.Member
}

const duoAccounts, duoOpening = 50, 1_000_000

func newDuo(t *testing.T, flags ...string) *duo {
	t.Helper()
	server := harness.StartNATS(t, 1, true, "")
	d := &duo{Observer: harness.Observe(t, server.URL(), ""), env: harness.At(t, server)}
	for range 2 {
		d.members = append(d.members, harness.StartMember(t, "txbus", append([]string{"A", "B", "--durable", "--nats", server.URL()}, flags...)...))
		harness.AwaitReady(t, d.members...)
	}
	var ops []client.Op
	for i := range duoAccounts {
		ops = append(ops, client.Create("A."+strconv.Itoa(i), duoOpening), client.Create("B."+strconv.Itoa(i), duoOpening))
	}
	if _, err := d.Client.Run(t.Context(), client.Whole{Ops: ops}); err != nil {
		t.Fatal(err)
	}
	return d
}

func (d *duo) pair() (a, b string) {
	return "A." + strconv.Itoa(rand.IntN(duoAccounts)), "B." + strconv.Itoa(rand.IntN(duoAccounts))
}

func TestRollingRestart(t *testing.T) {
	t.Parallel()
	d := newDuo(t, "--snapshot-after", "20000", "--history", "1h")
	calls := harness.StartCalls(t, d.Observer, 8, d.pair)
	calls.AwaitEach(t)
	harness.Roll(t, d.members...)
	calls.AwaitEach(t)
	if seen := calls.Stop(); len(seen.Failed) > 0 {
		t.Errorf("%d calls have failed beside %d commits, the first with %v", len(seen.Failed), seen.Total(), seen.Failed[0])
	}
	r, err := d.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Sum("A."), client.Sum("B.")}})
	if err != nil || r.Values[0].Sum+r.Values[1].Sum != 2*duoAccounts*duoOpening {
		t.Errorf("the sums are %+v, and the error is %v", r.Values, err)
	}
	d.env.AwaitStatus(true, "STANDBY FOR", "caught up")
	if _, metrics := harness.Get(t, "http://"+d.members[1].HTTP+"/metrics", ""); !strings.Contains(metrics, `txbus_standby_caught_up{branch="A"} 1`) {
		t.Error("the metrics do not show the standby")
	}
}

// Each of them is in the middle of its work when the owner goes, and its coordinator with it.
func TestFunctionsRunAgainAfterAHandover(t *testing.T) {
	t.Parallel()
	d := newDuo(t)
	hand, err := d.Client.Begin(t.Context())
	if err == nil {
		err = hand.Deposit(t.Context(), "A.2", 1)
	}
	if err != nil {
		t.Fatal(err)
	}
	updates, views := 0, 0
	err = d.Client.Update(t.Context(), func(tx *client.Tx) error {
		updates++
		if err := tx.Deposit(t.Context(), "A.0", 1); err != nil || updates > 1 {
			return err
		}
		return d.Client.View(t.Context(), func(tx *client.Tx) error {
			if _, err := tx.Balance(t.Context(), "A.1"); err != nil {
				return err
			}
			views++
			if views == 1 {
				d.members[0].Stop()
			}
			_, err := tx.Balance(t.Context(), "A.1")
			return err
		})
	})
	if err != nil || updates != 2 || views != 2 {
		t.Errorf("Update has run %d times and View %d, and the error is %v", updates, views, err)
	}
	if err := hand.Commit(t.Context()); !errors.Is(err, client.ErrUnavailable) || !errors.Is(err, client.ErrAborted) {
		t.Errorf("the transaction that is driven by hand gets %v", err)
	}
	d.env.Shows("BALANCE A.0", "A.0 = "+strconv.Itoa(duoOpening+1))
}

// The patience is longer than any test waits, so only NATS's "no responders" to a standby's probe can start the takeover.
// The standby then waits for an eighth of the patience, which is 8 s.
func TestTakeoverOnANoRespondersHint(t *testing.T) {
	t.Parallel()
	d := newDuo(t, "--patience", "64s")
	d.awaitProbes(t)
	d.members[0].Kill()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	if err := d.Client.Transfer(ctx, "A.0", "B.0", 1); err != nil {
		t.Error(err)
	}
}

func TestReadinessAndTheSlowLogDuringADrain(t *testing.T) {
	t.Parallel()
	server := harness.StartNATS(t, 1, true, "")
	env, o := harness.At(t, server), harness.Observe(t, server.URL(), "")
	env.Serve("A", "--branch-only")
	c := harness.StartMember(t, "txbus", "--nats", server.URL(), "--drain", "1m", "--slow", "1ms")
	o.AwaitBranches(t, "A")
	plain := func(line string) {
		t.Helper()
		if _, err := o.Conn.Request("branch.A.ops", []byte(line), harness.Patience); err != nil {
			t.Fatal(err)
		}
	}
	plain("holder SET x 1")
	plain("holder PREPARE")
	answer := make(chan string, 1)
	go func() {
		reply, err := o.Conn.Request("coord.any.run", []byte(`{"ops":[{"op":"get","key":"A.x"}]}`), harness.Patience)
		if err != nil {
			answer <- err.Error()
			return
		}
		answer <- string(reply.Data)
	}()
	o.AwaitWaiters(t, 2, 1)
	c.Signal(syscall.SIGTERM)
	harness.Eventually(t, "/readyz to say that it is stopping", func() bool {
		_, body := harness.Get(t, "http://"+c.HTTP+"/readyz", "")
		return strings.Contains(body, "stopping")
	})
	plain("holder COMMIT")
	if got := <-answer; !strings.Contains(got, `"outcome":"committed"`) {
		t.Errorf("the request that was waiting gets %s", got)
	}
	c.Succeeds()
	if log := c.Stderr.String(); strings.Count(log, "slow transaction") != 1 || !strings.Contains(log, "key=A.x holder=holder") {
		t.Errorf("its log is %s", log)
	}
}

func TestAFurtherInterruptEndsADrain(t *testing.T) {
	t.Parallel()
	server := harness.StartNATS(t, 1, true, "")
	env, o := harness.At(t, server), harness.Observe(t, server.URL(), "")
	p := env.Serve("A", "--drain", "1h")
	for _, line := range []string{"holder SET x 1", "holder PREPARE"} {
		if _, err := o.Conn.Request("branch.A.ops", []byte(line), harness.Patience); err != nil {
			t.Fatal(err)
		}
	}
	o.AwaitBranches(t, "A")
	if err := o.Conn.Publish("coord.any.run", []byte("BEGIN\nGET A.x\nCOMMIT")); err != nil {
		t.Fatal(err)
	}
	o.AwaitWaiters(t, 2, 1)
	p.Signal(syscall.SIGINT)
	p.Stderr.Await(t, "stopping")
	p.Signal(syscall.SIGINT)
	p.Succeeds()
}

func TestBackupStartsAgainAfterAHandover(t *testing.T) {
	t.Parallel()
	d := newDuo(t)
	proxy := harness.StartProxy(t, d.env.Addresses...)
	held := proxy.Hold("PUB ", ".session", "SCAN-ONCE B.")
	file := filepath.Join(t.TempDir(), "all.txbus")
	backup := harness.Start(t, "txbus", "backup", file, "--nats", proxy.Address)
	held.Await(t)
	d.members[0].Stop()
	held.Lift()()
	if out := backup.Succeeds(); !strings.Contains(out, "100 accounts") {
		t.Errorf("it says %q", out)
	}
	if out := d.env.Run("restore", "--check", file).Succeeds(); !strings.Contains(out, "is whole: 100 accounts") {
		t.Errorf("the check says %q", out)
	}
}

// awaitProbes returns when each owner has answered its standby's probe, and takes its tap away again.
func (d *duo) awaitProbes(t *testing.T) {
	t.Helper()
	tap, err := d.Conn.SubscribeSync("txbus.branch.*")
	for answers := map[string]bool{}; err == nil && len(answers) < 2; {
		var msg *nats.Msg
		msg, err = tap.NextMsg(harness.Patience)
		if err == nil && strings.Contains(msg.Subject, "-") && msg.Reply == "" {
			answers[msg.Subject] = true
		}
	}
	err = errors.Join(err, tap.Unsubscribe(), d.Conn.Flush())
	if err != nil {
		t.Fatal(err)
	}
}
