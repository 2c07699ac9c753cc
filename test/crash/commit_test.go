package crash

import (
	"context"
	"errors"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestCommitSurvives(t *testing.T) {
	t.Parallel()
	withReplicas(t, map[string]func(*rig){
		"coordinator dies before the votes":    coordinatorDiesBefore,
		"coordinator dies between the votes":   coordinatorDiesBetween,
		"coordinator dies after the votes":     coordinatorDiesAfter,
		"participant stays down":               participantStaysDown,
		"resolve meets a vote on its way":      resolveMeetsVote,
		"PREPARE repeated after an abort":      prepareRepeated,
		"one-branch commit repeated":           oneBranchRepeated,
		"append times out but was stored":      appendTimesOut,
		"owner stopped, replaced, continued":   ownerPaused,
		"owner killed, and then handed over":   takeover,
		"idempotency key across every restart": exactlyOnce,
	})
}

func coordinatorDiesBefore(r *rig) {
	prepares := r.c.Hold("PUB ", ".ops", "PREPARE")
	result := r.interactive()
	prepares.Await(r.t)
	prepares.Lift()
	r.restart(r.c)
	r.aborts(result())
}

func coordinatorDiesBetween(r *rig) {
	prepare, vote := r.b.Hold("MSG ", "PREPARE"), r.c.Hold("MSG ", " YES")
	result := r.interactive()
	prepare.Await(r.t)
	vote.Await(r.t)
	r.c.Kill()
	vote.Lift()
	r.start(r.c)
	r.aborts(result())
	prepare.Lift()() // too late: B has refused it for good
}

func coordinatorDiesAfter(r *rig) {
	votes := []*harness.Rule{r.a.Hold("PUB ", ".inbox", " YES"), r.b.Hold("PUB ", ".inbox", " YES")}
	result := r.interactive()
	votes[0].Await(r.t)
	votes[1].Await(r.t)
	r.restart(r.c)
	r.commits(result())
	votes[0].Lift()
	votes[1].Lift()
}

// B dies after its vote, and misses the COMMIT.
func participantStaysDown(r *rig) {
	commit := r.b.Hold("MSG ", " COMMIT")
	r.commits(r.interactive()())
	commit.Await(r.t)
	r.b.Kill()
	r.c.Kill()
	commit.Lift()
	// A asks B to log the commit only once the retention period is over. It then restarts too, with no coordinator anywhere.
	overdue := r.a.Hold("PUB ", "txbus.branch.B", " COMMIT")
	overdue.Await(r.t)
	overdue.Lift()
	r.restart(r.a)
	r.start(r.b)
	r.AwaitQuiet(r.t, 2)
	r.start(r.c)
}

func resolveMeetsVote(r *rig) {
	vote, yes := r.b.Hold("PUB "+r.Prefix+".txbus.log.B", "marker/"), r.c.Hold("MSG ", " YES")
	result := r.interactive()
	vote.Await(r.t)
	yes.Await(r.t)
	asked := r.b.Hold("MSG ", "RESOLVE")
	r.c.Kill()
	yes.Lift()
	asked.Await(r.t)
	asked.Lift()()
	// B has the question, and must not answer it while its vote may yet become durable.
	harness.Eventually(r.t, "A to be in doubt", func() bool {
		reports := r.Reports(r.t, 2)
		return reports[0].InDoubt+reports[1].InDoubt > 0
	})
	vote.Lift()()
	r.start(r.c)
	r.commits(result())
}

func prepareRepeated(r *rig) {
	prepare := r.b.Hold("MSG ", "PREPARE and COMMIT")
	ctx, cancel := context.WithCancel(r.t.Context())
	result := make(chan error, 1)
	go func() { result <- r.Transfer(ctx, r.Client, "B", "B") }()
	prepare.Await(r.t)
	cancel()
	if err := <-result; err == nil {
		r.t.Error("it committed without its PREPARE")
	}
	r.AwaitQuiet(r.t, 3)
	prepare.Lift()
	r.restart(r.b)
	harness.Insist(r.t, "B to be back", func(ctx context.Context) error { return r.Transfer(ctx, r.Client, "A", "B") })
	answer := r.b.Hold("PUB ", ".inbox", "it has restarted")
	if err := r.Conn.PublishMsg(prepare.First(r.t)); err != nil {
		r.t.Fatal(err)
	}
	answer.Await(r.t)
	answer.Lift()()
}

func oneBranchRepeated(r *rig) {
	reply := r.b.Hold("PUB ", "COMMITTED")
	result := r.background(r.Transfer, "B", "B")
	reply.Await(r.t)
	r.b.Kill()
	reply.Lift()
	r.start(r.b)
	r.commits(result())
}

func appendTimesOut(r *rig) {
	acks, readBack := r.b.Hold("MSG ", `{"stream":"TXBUS~`), r.b.Hold("PUB ", "STREAM.MSG.GET")
	result := r.transfer()
	readBack.Await(r.t)
	acks.Lift()
	readBack.Lift()()
	// The branch may have called itself unavailable meanwhile, but its vote is in the log.
	r.commits(result())
}

func ownerPaused(r *rig) {
	standby := r.branch("A")
	standby.Stderr.Await(r.t, "ready")
	reader, err := r.Client.Begin(r.t.Context())
	r.commits(err)
	_, err = reader.Balance(r.t.Context(), "A.till")
	r.commits(err)

	// Before the first owner wakes, it is sent a write to commit and a read to confirm. It hears of no successor.
	r.a.Pause()
	presence := r.a.Hold("MSG ", "PRESENCE")
	stale := make(chan *nats.Msg, 2)
	inbox, err := r.Conn.ChanSubscribe(r.Conn.NewInbox(), stale)
	r.commits(err)
	for _, request := range [][2]string{{"w DEPOSIT stale 5", "w COMMIT"}, {"r BALANCE till", "r PREPARE"}} {
		r.commits(r.Conn.Publish(r.Prefix+".branch.A.ops", []byte(request[0])))
		r.commits(r.Conn.PublishRequest(r.Prefix+".branch.A.ops", inbox.Subject, []byte(request[1])))
	}
	standby.Stderr.Await(r.t, "serving")
	harness.Insist(r.t, "a commit at the new owner", func(ctx context.Context) error { return r.Transfer(ctx, r.Client, "A", "B") })
	r.a.Signal(syscall.SIGCONT)
	r.a.Stderr.Await(r.t, "another process has taken the branch")
	presence.Lift()
	r.aborts(reader.Commit(r.t.Context()))
	r.commits(r.transfer()())
	if len(stale) > 0 {
		r.t.Errorf("the former owner answered %q", (<-stale).Data)
	}
	_, err = r.Client.Run(r.t.Context(), client.Whole{Ops: []client.Op{client.IfAbsent("A.stale")}})
	r.commits(err)
}

func takeover(r *rig) {
	second := r.branch("A")
	second.Stderr.Await(r.t, "ready")
	stop := r.Load(r.t, r.Client, 3*harness.Patience)
	r.AwaitCommits(r.t, 100)
	r.a.Kill()
	second.Stderr.Await(r.t, "serving")
	r.AwaitCommits(r.t, 50)

	// With SIGTERM the owner says that it is leaving, so the standby does not have to miss its heartbeats.
	r.start(r.a)
	r.a.Stderr.Await(r.t, "ready")
	leaving := r.a.Hold("MSG ", "PRESENCE leaving")
	second.Signal(syscall.SIGTERM)
	leaving.Await(r.t)
	leaving.Lift()()
	second.Succeeds()
	r.a.Stderr.Await(r.t, "serving")
	r.AwaitCommits(r.t, 50)
	stop()
}

func exactlyOnce(r *rig) {
	pay := func(ctx context.Context) (client.Result, error) {
		return r.Client.Run(ctx, client.Whole{Once: "rent", Ops: []client.Op{client.Withdraw("B.tenant", 10), client.Deposit("A.landlord", 10)}})
	}
	_, err := r.Client.Run(r.t.Context(), client.Whole{Ops: []client.Op{client.Deposit("B.tenant", 10)}})
	r.commits(err)
	_, err = pay(r.t.Context())
	r.commits(err)
	for _, m := range []*member{r.a, r.b, r.c} {
		r.restart(m)
	}
	harness.Insist(r.t, "the repeat", func(ctx context.Context) error {
		result, err := pay(ctx)
		if err == nil && !result.AlreadyCommitted || errors.Is(err, client.ErrNegativeBalance) {
			r.t.Fatalf("the repeat gave %+v, %v", result, err)
		}
		return err
	})
}
