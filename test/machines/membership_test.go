package machines

import (
	"fmt"
	"strings"
	"testing"

	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

func TestSilentCoordinators(t *testing.T) {
	for name, c := range map[string]struct{ story, want string }{
		"paused":                   {"hints on; pause c2 1m; wait 5s", "c2 subscribed=true"},
		"paused for long":          {"hints on; pause c2 12m; wait 11m", "c2 subscribed=true"},
		"paused, and then resumed": {"hints on; pause c2 6s; wait 7s", ""},
		"paused, and then killed":  {"hints on; pause c2 1m; wait 6s; crash c2; wait 600ms", ""},
		"crashed":                  {"hints on; crash c2; wait 3600ms", ""},
		"stopped":                  {"hints off; stop c2; wait 5s", ""},
		"crashed, under a tap":     {"hints off; crash c2; wait 5s", "c2 subscribed=false"},
		"that long ago":            {"hints off; crash c2; wait 11m", ""},
		"killed once a tap began":  {"hints on; pause c2 1m; wait 6s; hints off; crash c2; wait 4s", "c2 subscribed=false"},
	} {
		s := newPlayer(t)
		s.play("hints on", "cluster A", "start c2", "wait 1s")
		s.play(strings.Split(c.story, "; ")...)
		var got []string
		for _, silent := range s.node("c1").Report(false).Silent {
			got = append(got, fmt.Sprintf("%.2s subscribed=%v", silent.Name, silent.Subscribed))
		}
		if strings.Join(got, ", ") != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestNoBranchIsUnknownUntilTheRegisterIsRead(t *testing.T) {
	s := newPlayer(t)
	s.play("cluster A durable", "crash A", "crash c1")
	var reader node.Coordinator
	p := s.Start(&sim.Host{Name: "c3"}, "", func(env node.Env) (m node.Machine, err error) {
		env.ReadRegister = func() {}
		reader, err = coord.NewMachine(coord.Config{Label: "c3"}, env)
		return reader, err
	})
	const read = "t1 BEGIN; BALANCE %s.x; COMMIT"
	if got := s.play("wait 3s", fmt.Sprintf(read, "A")); got != "t1: ABORTED unavailable: branch A: it has not answered" {
		t.Error(got)
	}
	p.Do(func() { reader.RegisterDone(node.RegisterResult{Roster: node.Roster{Members: []string{"A"}}}) })
	if got := s.play(fmt.Sprintf(read, "Z")); got != "t1: ABORTED unknown branch Z" {
		t.Error(got)
	}
}
