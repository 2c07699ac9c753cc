package topology

import (
	"os"
	"strings"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestDurableMeshKeepsItsSize(t *testing.T) {
	t.Parallel()
	all, url := harness.MeshConfig(t, "A", "B", "C", "D")
	lines := strings.SplitAfter(string(must(os.ReadFile(all))), "\n")
	addresses := strings.Split(url, ",")
	config := func(size int) string { return harness.File(t, "config.txt", strings.Join(lines[:size], "")) }
	up := func(size int, dir string) (s *harness.Environment, servers []*harness.Process) {
		for _, name := range []string{"A", "B", "C"}[:size] {
			servers = append(servers, harness.Start(t, "server", name, config(size), "--data", dir))
		}
		return harness.At(t, &harness.NATS{Addresses: addresses[:size]}), servers
	}
	stop := func(servers []*harness.Process) {
		for _, p := range servers {
			p.Stop()
		}
	}
	two, three := t.TempDir(), t.TempDir()
	s, servers := up(2, two)
	s.AwaitStatus(true)
	s.Commits("DEPOSIT A.x 70; DEPOSIT B.y 35")
	stop(servers)
	for _, name := range []string{"A", "C"} {
		harness.Start(t, "server", name, config(3), "--data", two).Refuses("from a mesh of A, B", "txbus export")
	}
	harness.Start(t, "server", "A", config(1), "--data", two).Refuses("from a mesh of A, B")
	harness.Start(t, "server", "A", config(2), "--data", two, "--prefix", "other").Refuses("no --prefix")

	// The way forward that the message gives. Neither register has the other's branch.
	servers = []*harness.Process{harness.Start(t, "server", "A", config(2), "--data", two)}
	s.AwaitStatus(false, "branch B has no owner")
	servers = append(servers, harness.Start(t, "server", "B", config(2), "--data", two))
	s.AwaitStatus(true)
	export := harness.File(t, "export.json", s.Run("export", "--json").Succeeds())
	stop(servers)
	s, servers = up(3, three)
	s.AwaitStatus(true, "TXBUS~A", "TXBUS~B", "TXBUS~C")
	s.Run("import", export).Succeeds()
	s.Shows("BALANCE A.x; BALANCE B.y", "A.x = 70; B.y = 35")
	stop(servers)
	for _, size := range []int{2, 4} {
		harness.Start(t, "server", "A", config(size), "--data", three).Refuses("from a mesh of A, B, C")
	}
}

func TestOneProcessLeavesOutABranch(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	up, _ := harness.Up(t, "--data", dir, "--branches", "A,B")
	up.Stderr.Await(t, "made a new log")
	up.Stop()
	harness.Start(t, "txbus", "shell", "--embedded", "--data", dir, "--prefix", "p").Refuses("no --prefix")
	up, url := harness.Up(t, "--data", dir, "--branches", "A")
	up.Stderr.Await(t, "does not serve")
	s := harness.At(t, &harness.NATS{Addresses: []string{url}})
	s.AwaitStatus(false, "branch B has no owner")
	s.Run("forget", "B", "--yes").Succeeds()
	s.Run("status").Succeeds()
}
