package txn

import (
	"fmt"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
)

// rig is a session's transfer from branch A to branch B, whose attempt is Ready.
type rig struct {
	table *Table
	t     *Txn
	a     *Attempt
}

func newRig(test *testing.T) *rig {
	r := &rig{table: NewTable("c", nil), t: NewPool(nil).New(Origin{}, Attached)}
	r.t.Accept(0, &bus.Message{Seq: 1, End: bus.EndCommit, Ops: bus.Ops{
		{Verb: bus.Withdraw, Branch: "A", Name: "x", Amount: 1}, {Verb: bus.Deposit, Branch: "B", Name: "y", Amount: 1},
	}})
	r.a = r.table.Open(0, r.t)
	if f := r.t.Validate(); f != nil {
		test.Fatal(f)
	}
	for _, branch := range []string{"A", "B"} {
		r.a.Enlist(&cluster.Link{Node: bus.Node{FencingToken: bus.FencingToken{Branch: branch}}})
	}
	r.a.Assign()
	return r
}

// play takes steps such as "vote A:yes".
func (r *rig) play(story string) {
	why := &bus.Failure{Cause: bus.Wounded}
	answers := map[string]bus.TxnState{"yes": bus.Prepared, "no": bus.Aborted, "lost": bus.Lost, "committed": bus.Committed}
	steps := map[string]func(){
		"room": func() { r.a.AwaitRoom(0) }, "launch": func() { r.a.Launch(0) }, "vote": func() { r.a.Vote(0) },
		"confirm": func() { r.a.Confirm(0, bus.EndConfirm) }, "resolve": func() { r.a.Resolve(why) }, "give-up": func() { r.a.GiveUp() },
		"commit": func() { r.a.Commit(0) }, "abort": func() { r.a.Abort(0) }, "await-client": r.a.AwaitClient, "forget": r.a.Forget,
		"finish": func() { r.table.Finish(r.a) }, "retry": func() { r.a = r.table.Open(0, r.t) },
		"say-committed": func() { r.t.End(bus.Committed, nil) }, "say-aborted": func() { r.t.End(bus.Aborted, why) },
		"acknowledge": func() { r.t.Detach(0, Acknowledged) },
	}
	for step := range strings.FieldsSeq(story) {
		switch branch, answer, isAnswer := strings.Cut(step, ":"); {
		case !isAnswer:
			steps[step]()
		case answer == "done":
			r.a.PartAt(branch).Acknowledged()
		default:
			r.a.PartAt(branch).Answered(0, r.t, &bus.Message{State: answers[answer]}, 1)
		}
	}
}

func TestTheWaysOfAnAttempt(t *testing.T) {
	const committed = "vote A:yes B:yes commit say-committed A:done B:done await-client "
	for story, want := range map[string]AttemptState{
		"room launch vote":                                             Voting,
		"room abort finish retry":                                      Ready,
		"vote resolve":                                                 Resolving,
		"vote resolve A:yes B:yes commit":                              Committing,
		"vote A:committed commit":                                      Committing,
		"vote A:no abort finish say-aborted":                           Finished,
		"vote A:yes B:lost give-up resolve":                            GivingUp,
		"vote A:yes B:lost give-up A:lost forget A:done B:done finish": Finished,
		committed + "acknowledge finish":                               Finished,
		committed + "forget":                                           Forgetting,
	} {
		r := newRig(t)
		r.play(story)
		if got := r.a.State(); got != want || (r.table.Find(r.a.ID) == nil) != (want == Finished) {
			t.Errorf("%s: the state is %d, want %d; the table has %d", story, got, want, r.table.Len())
		}
	}
}

func TestABrokenInvariantStopsTheProcess(t *testing.T) {
	const committed = "vote A:yes B:yes commit say-committed "
	for story, rule := range map[string]string{
		"confirm":                          "needs a vote",
		"room vote":                        "a second round follows",
		"vote launch":                      "goes out once",
		"vote abort":                       "only a participant's refusal aborts",
		"vote A:yes B:lost abort":          "only a participant's refusal aborts",
		"commit":                           "whose PREPARE is out",
		"vote A:yes commit":                "rests on every vote",
		"vote A:yes A:yes":                 "one answer",
		"vote A:lost give-up":              "all its participants have answered",
		"vote say-aborted":                 "only after its last attempt",
		"vote retry":                       "only after its last attempt",
		"vote finish":                      "only an attempt that is decided",
		committed + "abort":                "only a participant's refusal aborts",
		committed + "say-committed":        "one outcome",
		committed + "A:done await-client":  "every participant has logged",
		committed + "A:done B:done finish": "its client has heard",
	} {
		t.Run(story, func(t *testing.T) {
			last := strings.LastIndex(story, " ") + 1
			r := newRig(t)
			r.play(story[:last])
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, rule) {
					t.Errorf("the last step gives %q, want a panic with %q", got, rule)
				}
			}()
			r.play(story[last:])
		})
	}
}
