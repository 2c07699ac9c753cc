package crash

import (
	"context"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/test/internal/harness"
)

const loadLimit = 5 * harness.Patience

func TestEverythingKilledAtOnce(t *testing.T) {
	t.Parallel()
	for name, replicas := range map[string]int{"R1": 1, "R3": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, harness.StartNATS(t, replicas, true, ""))
			stop := r.Load(t, r.Client, loadLimit)
			r.AwaitCommits(t, 300)
			all := append([]*harness.Process{r.a.Process, r.b.Process, r.c.Process}, r.nats.Servers...)
			for _, p := range all {
				p.Signal(syscall.SIGKILL)
			}
			for _, p := range all {
				p.Kill()
			}
			for i := range replicas {
				r.nats.Restart(i)
			}
			for _, m := range []*member{r.a, r.b, r.c} {
				r.start(m)
			}
			r.AwaitCommits(t, 50)
			stop()
			r.audit()
			if info := r.logOfA().CachedInfo(); info.State.FirstSeq == 1 || info.Config.Replicas != replicas {
				t.Errorf("the log should have %d replicas, and have been trimmed: %+v", replicas, info)
			}
		})
	}
}

func (r *rig) jetStream() jetstream.JetStream {
	js, err := jetstream.New(r.Conn)
	if err != nil {
		r.t.Fatal(err)
	}
	return js
}

func (r *rig) streamName(branch string) string { return "TXBUS~" + r.Prefix + "~" + branch }

func (r *rig) logOfA() (s jetstream.Stream) {
	harness.Insist(r.t, "the stream", func(ctx context.Context) (err error) {
		ctx, cancel := context.WithTimeout(ctx, harness.Patience/30)
		defer cancel()
		s, err = r.jetStream().Stream(ctx, r.streamName("A"))
		return err
	})
	return s
}

// refused waits until transfers are aborted with a cause that has text in it.
func (r *rig) refused(text string) {
	r.t.Helper()
	awaitRefusal(r.t, r.Ledger, r.Client, text)
}

func awaitRefusal(t *testing.T, l *harness.Ledger, c *client.Client, text string) {
	t.Helper()
	harness.Eventually(t, "commits to stop with "+text, func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), harness.Patience/30)
		defer cancel()
		err := l.Transfer(ctx, c, "A", "A")
		return errors.Is(err, client.ErrUnavailable) && strings.Contains(err.Error(), text)
	})
}

func TestRollingRestartAndLostQuorum(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.StartNATS(t, 3, true, ""))
	stop := r.Load(t, r.Client, loadLimit)
	for i, server := range r.nats.Servers {
		r.AwaitCommits(t, 30)
		server.Kill()
		r.AwaitCommits(t, 30)
		r.nats.Restart(i)
	}
	r.AwaitCommits(t, 30)
	r.nats.Servers[0].Kill()
	r.nats.Servers[1].Kill()
	r.refused("its log cannot be written")
	r.nats.Restart(0)
	r.AwaitCommits(t, 30)
	stop()
	r.audit()
}

func TestStreamOutOfSpace(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.StartNATS(t, 1, true, ""))
	limit := func(bytes int64) {
		cfg := r.logOfA().CachedInfo().Config
		cfg.MaxBytes = bytes
		if _, err := r.jetStream().UpdateStream(t.Context(), cfg); err != nil {
			t.Fatal(err)
		}
	}
	// It is full at once, so the branch has had no chance to keep room. A read needs an append too.
	limit(int64(r.logOfA().CachedInfo().State.Bytes) + 10)
	stop := r.Load(t, r.Client, loadLimit)
	r.refused("maximum bytes exceeded")
	limit(-1)
	r.a.Stderr.Await(t, "commits resume")
	r.AwaitCommits(t, 30)
	stop()
	r.audit()
}

func TestDamagedLogStopsItsBranch(t *testing.T) {
	t.Parallel()
	nats := harness.StartNATS(t, 1, true, "")
	for cause, damage := range map[string]func(context.Context, *rig) error{
		"its checksum is wrong": func(ctx context.Context, r *rig) error {
			last, err := r.logOfA().GetLastMsgForSubject(ctx, r.Prefix+".txbus.log.A")
			if err == nil {
				binary.BigEndian.PutUint64(last.Data[6:], last.Sequence+1) // so it is the next entry, and no stranger's copy
				_, err = r.jetStream().Publish(ctx, last.Subject, last.Data)
			}
			return err
		},
		"its start is gone": func(ctx context.Context, r *rig) error {
			return r.logOfA().Purge(ctx, jetstream.WithPurgeSequence(3))
		},
		"no complete checkpoint": func(ctx context.Context, r *rig) error { return r.logOfA().Purge(ctx) },
		"is missing":             func(ctx context.Context, r *rig) error { return r.jetStream().DeleteStream(ctx, r.streamName("A")) },
		"could drop entries": func(ctx context.Context, r *rig) error {
			cfg := r.logOfA().CachedInfo().Config
			cfg.MaxAge = 10 * harness.Patience
			_, err := r.jetStream().UpdateStream(ctx, cfg)
			return err
		},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, nats)
			r.commits(r.transfer()())
			r.a.Kill()
			if err := damage(t.Context(), r); err != nil {
				t.Fatal(err)
			}
			r.start(r.a)
			r.a.Refuses("branch A cannot start", cause)
		})
	}
}

// After a crash, JetStream silently cuts a stream off at the first damage in its files.
func TestDamagedFilesStopTheBranch(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(path string, data []byte) error{
		"overwritten": func(path string, data []byte) error {
			copy(data[len(data)/2:], "damage")
			return os.WriteFile(path, data, 0o600)
		},
		"cut short": func(path string, data []byte) error { return os.WriteFile(path, data[:len(data)/2], 0o600) },
		"emptied":   func(path string, _ []byte) error { return os.RemoveAll(filepath.Dir(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			server, url := harness.Up(t, "--data", dir, "--branches", "A")
			o := harness.Observe(t, url, "")
			ledger := harness.OpenLedger(t, o.Client, "A")
			for range 30 {
				_ = ledger.Transfer(t.Context(), o.Client, "A", "A")
			}
			js, _ := jetstream.New(o.Conn)
			harness.Eventually(t, "the register to catch up", func() bool {
				register, err := js.Stream(t.Context(), "TXBUS-REGISTER")
				if err != nil {
					return false
				}
				last, err := register.GetLastMsgForSubject(t.Context(), "txbus.log.register.A")
				return err == nil && len(last.Data) > 1 && string(last.Data) >= "30"
			})
			server.Kill()
			path := dir + "/jetstream/$G/streams/TXBUS~A/msgs/1.blk"
			data, err := os.ReadFile(path)
			err = errors.Join(err, damage(path, data))
			if err != nil {
				t.Fatal(err)
			}
			harness.Start(t, "txbus", "up", "--listen", url, "--data", dir, "--branches", "A").Refuses("branch A cannot start", "is damaged")
		})
	}
}

func TestWrongNATSForTheFlags(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.StartNATS(t, 1, true, ""))
	r.a.Kill()
	serve := func(url string, flags ...string) *harness.Process {
		return harness.Start(t, "txbus", append([]string{"serve", "--nats", url, "--prefix", r.Prefix}, flags...)...)
	}
	serve(r.nats.URL(), "A").Refuses("branch A", "NATS holds its log", "--durable")
	serve(r.nats.URL(), "C", "--durable", "--replicas", "3").Refuses("3 replicas need a NATS cluster")
	serve(harness.StartNATS(t, 1, false, "").URL(), "A", "--durable").Refuses("no JetStream", "-js")
}

// A connection that is down says nothing about whether its server has JetStream.
func TestStartOutlastsACutConnection(t *testing.T) {
	t.Parallel()
	proxy := harness.StartProxy(t, harness.StartNATS(t, 1, true, "").URL())
	question := proxy.Hold("STREAM.INFO")
	p := harness.Start(t, "txbus", "serve", "A", "--durable", "--nats", proxy.Address)
	question.Await(t)
	proxy.Cut(true)
	question.Lift()
	time.AfterFunc(time.Second, func() { proxy.Cut(false) })
	p.Stderr.Await(t, "ready")
}

func TestUpWithData(t *testing.T) {
	t.Parallel()
	url, dir := harness.Address(harness.Port(t)), t.TempDir()
	up := func(dir string) *harness.Process {
		return harness.Start(t, "txbus", "up", "--listen", url, "--data", dir, "--branches", "A,B", "--snapshot-after", "20000")
	}
	server := up(dir)
	o := harness.Observe(t, url, "")
	ledger := harness.OpenLedger(t, o.Client, "A", "B")
	stop := ledger.Load(t, o.Client, loadLimit)
	harness.Start(t, "txbus", "shell", "--embedded", "--data", dir).Refuses("in use by another process")
	for range 2 {
		ledger.AwaitCommits(t, 150)
		server.Kill()
		server = up(dir)
	}

	ledger.AwaitCommits(t, 30)
	if restore := fillDisk(t, server); restore != nil {
		awaitRefusal(t, ledger, o.Client, "its log cannot be written")
		restore()
		ledger.AwaitCommits(t, 30)
	}

	// A copy of the directory of a stopped cluster is a backup.
	server.Signal(syscall.SIGTERM)
	server.Succeeds()
	stop()
	backup := t.TempDir() + "/backup"
	if err := os.CopyFS(backup, os.DirFS(dir)); err != nil {
		t.Fatal(err)
	}
	up(backup)
	ledger.Audit(t, o.Client)
	config, _ := harness.MeshConfig(t, "A")
	harness.Start(t, "server", "A", config, "--data", dir).Refuses("belongs to a cluster in one process")
}

func TestMeshWithData(t *testing.T) {
	t.Parallel()
	for name, branches := range map[string][]string{"two servers": {"A", "B"}, "three servers": {"A", "B", "C"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			config, url := harness.MeshConfig(t, branches...)
			dir, servers := t.TempDir(), map[string]*harness.Process{}
			start := func(name string) {
				servers[name] = harness.Start(t, "server", "TXBUS_DATA="+dir, name, config, "--no-print-balances")
			}
			for _, name := range branches {
				start(name)
			}
			o := harness.Observe(t, url, "")
			ledger := harness.OpenLedger(t, o.Client, branches...)
			stop := ledger.Load(t, o.Client, loadLimit)
			ledger.AwaitCommits(t, 50)
			servers["A"].Kill()
			harness.Insist(t, "a commit without server A", func(ctx context.Context) error {
				if len(branches) == 3 {
					return ledger.Transfer(ctx, o.Client, "A", "B") // another server takes A over
				}
				// A transfer that is in doubt may hold the ledger's account on B until A is back.
				_, err := o.Client.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("B.aside", 1)}})
				return err
			})
			start("A")
			// The branch goes back to its own server, which has been up the shortest.
			harness.Eventually(t, "A to be at home", func() bool {
				reports := slices.DeleteFunc(o.Reports(t, map[int]int{2: 4, 3: 12}[len(branches)]), func(r nodereport.Report) bool { return r.Name != "A" })
				return slices.MinFunc(reports, func(a, b nodereport.Report) int { return int(a.Uptime - b.Uptime) }).Role == "owner"
			})
			ledger.AwaitCommits(t, 50)
			stop()
			ledger.Audit(t, o.Client)
		})
	}
}
