package coord

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/internal/node"
)

// A coordinator that has just started waits a while for a branch that it has not heard of. That makes the straggler here.
func TestABatchCountsTowardsTheLoadUntilItIsAnswered(t *testing.T) {
	const finished = 500
	request := []byte(`{"each":[` + strings.Repeat(`{"ops":[]},`, finished) + `{"ops":[{"op":"get","key":"A.x"}]}]}`)
	for reply, runs := range map[string]bool{"_INBOX.x": true, "": true, "branch.A.ops": false} {
		var answer string
		port := node.NewPort(1<<20, func(p *node.Packet) {
			if p.Subject == reply {
				answer += string(p.Data)
			}
		})
		m := machineOn(t, port, Config{})
		port.Deliver(node.Now{}, m, &node.Packet{Subject: m.run, Reply: reply, Data: request})
		held := m.budget.Used().OpenBytes
		if answer != "" || runs && (m.budget.Used().Open != 1 || held < finished*200) {
			t.Errorf("with the reply subject %q and a straggler, the load is %+v and the answer %.100q", reply, m.budget.Used(), answer)
		}
		passAMinute(port, m)
		if want := runs && reply != ""; m.budget.Used() != (budget.Totals{}) || want != (strings.Count(answer, `"committed"`) == finished) {
			t.Errorf("with the reply subject %q, the load ends as %+v and the answer is %.100q", reply, m.budget.Used(), answer)
		}
	}
}

func TestWhatABatchHasBeyondTheLimitIsBusy(t *testing.T) {
	var answer struct {
		Replies []struct{ Error struct{ Code string } }
	}
	port := node.NewPort(1<<20, func(p *node.Packet) {
		if p.Subject == "_INBOX.x" {
			_ = json.Unmarshal(p.Data, &answer) // then it has no replies
		}
	})
	m := machineOn(t, port, Config{MaxOpen: 2})
	const waits = `{"ops":[{"op":"get","key":"A.x"}]}`
	port.Deliver(node.Now{}, m, &node.Packet{Subject: m.run, Reply: "_INBOX.x", Data: []byte(`{"each":[` + waits + `,` + waits + `,` + waits + `]}`)})
	passAMinute(port, m)
	if got := fmt.Sprint(answer.Replies); got != "[{{unknown_branch}} {{unknown_branch}} {{busy}}]" || m.budget.Used() != (budget.Totals{}) {
		t.Errorf("the codes are %s, and the load ends as %+v", got, m.budget.Used())
	}
}

func machineOn(t *testing.T, port *node.Port, cfg Config) *machine {
	t.Helper()
	m, err := newMachine(cfg, node.Env{Port: port, Rand: rand.New(rand.NewPCG(1, 1)), Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func passAMinute(port *node.Port, m *machine) {
	for now := (node.Now{}); now.Mono < time.Minute; now.Mono += node.Tick {
		port.Flush(now, m)
	}
}

// Another coordinator passes on to this subject only the requests for a snapshot that is kept here.
func TestASessionSubjectRunsNoOtherJSON(t *testing.T) {
	var answer string
	port := node.NewPort(1<<20, func(p *node.Packet) {
		if p.Subject == "_INBOX.x" {
			answer += string(p.Data)
		}
	})
	m := machineOn(t, port, Config{})
	port.Deliver(node.Now{}, m, &node.Packet{Subject: m.subjects.Session(m.name), Reply: "_INBOX.x", Data: []byte(`{"ops":[]}`)})
	passAMinute(port, m)
	if !strings.HasPrefix(answer, "ERROR this subject takes frames") {
		t.Errorf("the answer is %q", answer)
	}
}
