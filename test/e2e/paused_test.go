package e2e

import (
	"fmt"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

func named(p *harness.Process) string { return fmt.Sprintf("/%d has been silent", p.Cmd.Process.Pid) }

func TestStatusNamesAPausedCoordinator(t *testing.T) {
	t.Parallel()
	for name, tapped := range map[string]bool{"no tap": false, "a tap on everything": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := harness.At(t, harness.StartNATS(t, 1, false, ""))
			s.Serve("A")
			p, evidence := s.Serve(), "NATS still gives it requests"
			if tapped {
				must(harness.Connect(t, s.URL()).SubscribeSync(">"))
				evidence = "got no answer"
			}
			s.AwaitStatus(true)
			p.Pause()
			s.AwaitStatus(false, named(p), evidence)
			p.Resume()
			s.AwaitStatus(true)
			for _, r := range harness.Observe(t, s.URL(), "").Reports(t, 3) {
				if r.Malformed != 0 {
					t.Errorf("%s counts %d malformed messages", r.Name, r.Malformed)
				}
			}
			p.Pause()
			if status := s.Run("status"); status.Wait() == 0 {
				t.Errorf("right after the pause: %s", status.Stdout.String())
			}
			s.AwaitStatus(false, named(p), evidence)
			p.Kill()
			s.AwaitStatus(true)
		})
	}
}

func TestStatusFindsAPausedCoordinatorThatNobodyKnows(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartNATS(t, 1, false, ""))
	p := s.Serve()
	p.Pause()
	s.Serve("A")
	s.AwaitStatus(false, "requests to the coordinators got no answer", "not listed above")
	p.Kill()
	s.AwaitStatus(true)
}
