package harness

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/tools/bench"
)

// benchTime bounds one run of `txbus bench`, with the opening of its accounts and its audit.
const benchTime = 20 * time.Minute

// Up starts `txbus up` on a free port, and returns it with its address.
func Up(t testing.TB, flags ...string) (*Process, string) {
	t.Helper()
	return UpWith(t, "txbus", flags...)
}

// UpNoRace is Up, for a test whose transactions take megabytes. The race detector makes those some nine times as costly,
// and on a busy machine heartbeats then wait behind them for so long that a node is suspected.
func UpNoRace(t testing.TB, flags ...string) (*Process, string) {
	t.Helper()
	return UpWith(t, "txbus"+NoRace, flags...)
}

// UpWith is Up for any build of txbus.
func UpWith(t testing.TB, program string, flags ...string) (*Process, string) {
	t.Helper()
	address := Address(Port(t))
	p := Start(t, program, append([]string{"up", "--listen", address}, flags...)...)
	p.Stderr.Await(t, "txbus is up")
	return p, address
}

// Bench runs `txbus bench`. It keeps its accounts, so that the caller can measure those, and no work of their removal.
func Bench(t testing.TB, url string, load bench.Load, flags ...string) *bench.Result {
	t.Helper()
	return BenchWatching(t, url, load, time.Second, func() {}, flags...)
}

// BenchWatching is Bench, with a call of sample at each interval meanwhile.
func BenchWatching(t testing.TB, url string, load bench.Load, interval time.Duration, sample func(), flags ...string) *bench.Result {
	t.Helper()
	return runBench(t, "txbus", url, load, interval, sample, flags)
}

// BenchWith is Bench with another build of txbus, which may have another protocol version.
func BenchWith(t testing.TB, program, url string, load bench.Load) *bench.Result {
	t.Helper()
	return runBench(t, program, url, load, time.Second, func() {}, nil)
}

func runBench(t testing.TB, program, url string, load bench.Load, interval time.Duration, sample func(), flags []string) *bench.Result {
	t.Helper()
	p := Start(t, program, append([]string{
		"bench", "--json", "--keep", "--nats", url, "--clients", strconv.Itoa(load.Clients), "--accounts", strconv.Itoa(load.Accounts),
		"--duration", load.Duration.String(), "--warmup", load.Warmup.String(),
	}, flags...)...)
	for deadline := time.Now().Add(benchTime); !p.Exited() && time.Now().Before(deadline); {
		sample()
		select {
		case <-p.done:
		case <-time.After(interval):
		}
	}
	var result bench.Result
	if err := json.Unmarshal([]byte(p.Succeeds()), &result); err != nil {
		t.Fatal(err)
	}
	return &result
}

// Median returns the middle of some numbers.
func Median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// Thousands writes a number rounded to a whole, with commas.
func Thousands(n float64) string {
	digits := fmt.Sprintf("%.0f", n)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

// Usage returns a process's resident memory in bytes, and the processor time that it has used. It needs Linux.
func (p *Process) Usage() (resident int64, cpu time.Duration) {
	p.t.Helper()
	dir := "/proc/" + strconv.Itoa(p.Cmd.Process.Pid)
	statm, err := os.ReadFile(dir + "/statm")
	if err != nil {
		return 0, 0 // it has exited
	}
	pages, _ := strconv.ParseInt(strings.Fields(string(statm))[1], 10, 64)
	threads, _ := filepath.Glob(dir + "/task/*/schedstat")
	for _, path := range threads {
		if text, err := os.ReadFile(path); err == nil {
			nanos, _ := strconv.ParseInt(strings.Fields(string(text))[0], 10, 64)
			cpu += time.Duration(nanos)
		}
	}
	return pages * int64(os.Getpagesize()), cpu
}

// Hardware describes this machine.
func Hardware() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // elsewhere the model is left out
	_, model, _ := strings.Cut(string(info), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	return fmt.Sprintf("%d cores of %s, %s/%s, %s", runtime.NumCPU(), model, runtime.GOOS, runtime.GOARCH, runtime.Version())
}

// Table returns rows as Markdown. The first is the header.
func Table(rows ...[]string) string {
	var b strings.Builder
	for i, row := range rows {
		b.WriteString("| " + strings.Join(row, " | ") + " |\n")
		if i == 0 {
			b.WriteString(strings.Repeat("|---", len(row)) + "|\n")
		}
	}
	return b.String()
}

// Publish prints a result, and puts it between its markers in docs/reference/performance.md.
func Publish(t testing.TB, name, markdown string) {
	t.Helper()
	PublishIn(t, "docs/reference/performance.md", name, markdown)
}

// PublishIn is Publish for any page of the repository.
func PublishIn(t testing.TB, file, name, markdown string) {
	t.Helper()
	fmt.Print("\n", markdown, "\n")
	path := filepath.Join(Root(), file)
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	open, end := "<!-- "+name+" -->\n", "<!-- end -->"
	before, rest, _ := bytes.Cut(page, []byte(open))
	_, after, found := bytes.Cut(rest, []byte(end))
	if !found {
		t.Fatalf("%s has no place for %s", path, name)
	}
	if err := os.WriteFile(path, slices.Concat(before, []byte(open+markdown+end), after), 0o600); err != nil {
		t.Fatal(err)
	}
}
