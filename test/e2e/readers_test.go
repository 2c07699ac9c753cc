package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// badPipe returns the writing end of a pipe whose reader has gone, or else has let it fill up.
func badPipe(t *testing.T, gone bool) *os.File {
	t.Helper()
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = r.Close(), w.Close() })
	if gone {
		_ = r.Close()
		return w
	}
	raw := must(w.SyscallConn())
	for size := 4096; size > 0; {
		if err := raw.Write(func(fd uintptr) bool {
			if _, err := syscall.Write(int(fd), make([]byte, size)); err != nil {
				size /= 2
			}
			return true
		}); err != nil {
			t.Fatal(err)
		}
	}
	return w
}

func TestServersOutlastTheirReaders(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"server", "up", "serve"} {
		for name, gone := range map[string]bool{"gone": true, "stuck": false} {
			t.Run(program+"/"+name, func(t *testing.T) {
				t.Parallel()
				config, url := harness.MeshConfig(t, "A")
				args := map[string][]string{"server": {"server", "A", config}, "up": {"txbus", "up", "--branches", "A", "--listen", url}}[program]
				if program == "serve" {
					url = harness.StartNATS(t, 1, false, "").URL()
					args = []string{"txbus", "serve", "A", "--nats", url}
				}
				// Each commit writes to both.
				p := harness.Command(t, args[0], append(args[1:], "--print-balances", "--slow", "1ns", "--http", "127.0.0.1:0")...)
				pipe := badPipe(t, gone)
				p.Cmd.Stdout, p.Cmd.Stderr = pipe, pipe
				p.Start()
				c := clusterAt(t, url)
				c.AwaitBranches(t, "A")
				var ops []client.Op
				for i := range 4000 {
					ops = append(ops, client.Deposit(fmt.Sprintf("A.%0250d", i), 1))
				}
				c.commit(t, ops...)
				for range 20 { // of 1 MB each, which is past what may await a reader
					c.commit(t, ops[0])
				}
				p.Stop()
			})
		}
	}
}

func TestAServerThatFailsEndsThoughNobodyReads(t *testing.T) {
	t.Parallel()
	p := harness.Command(t, "txbus", "serve", "--branch-only")
	p.Cmd.Stderr = badPipe(t, false)
	if status := p.Start().Wait(); status != 1 {
		t.Errorf("status %d", status)
	}
}

func TestCommandsEndWithTheirReader(t *testing.T) {
	t.Parallel()
	c := up(t, "--branches", "A")
	for _, args := range []string{"export", "status", "shell --embedded " + harness.File(t, "script", deposit)} {
		p := harness.Command(t, "txbus", append(c.env[:1:1], strings.Fields(args)...)...)
		p.Cmd.Stdout = badPipe(t, true)
		p.Start().Wait()
		if status, _ := p.Cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGPIPE || p.Stderr.String() != "" {
			t.Errorf("%s ends with %v, and says %q", args, p.Cmd.ProcessState, p.Stderr.String())
		}
	}
}
