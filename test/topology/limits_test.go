package topology

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestAccountThatDemandsSizes(t *testing.T) {
	t.Parallel()
	s := limited(t, "max_file: 64MB, max_bytes_required: true, disk_max_stream_bytes: 48MB, max_streams: 3")
	serve := func(branch string, flags ...string) *harness.Process {
		return s.Run(append([]string{"serve", branch, "--durable"}, flags...)...)
	}
	serve("A").Refuses("max bytes", "--max-bytes")
	serve("A", "--max-bytes", "50MB").Refuses("limit for one stream")
	survivesRestart(s, "--max-bytes", "40MB")
	serve("B", "--max-bytes", "40MB").Refuses("max_file")
	s.Serve("B", "--durable", "--max-bytes", "1MB")
	serve("C", "--max-bytes", "1MB").Refuses("max_streams")
}

func TestAccountWithoutJetStream(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, "")+"accounts { APP { users: [{user: u, password: p}] } }\nno_auth_user: u")
	s.Run("serve", "A", "--durable").Refuses("not enabled for this NATS account")
	s.Serve("A")
	s.AwaitStatus(true)
}

func TestGarbageNeverFillsALimit(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) *harness.Environment{
		"of the account": func(t *testing.T) *harness.Environment { return limited(t, "max_file: 2MB") },
		"of the server":  func(t *testing.T) *harness.Environment { return start(t, jetStream(t, "max_file_store: 2MB")) },
		"on bytes": func(t *testing.T) *harness.Environment {
			return start(t, jetStream(t, "")).With("TXBUS_MAX_BYTES=1MB")
		},
		"on messages and their size": func(t *testing.T) *harness.Environment {
			s, cfg := start(t, jetStream(t, "")), handMadeLog()
			cfg.MaxBytes, cfg.MaxMsgs, cfg.MaxMsgSize = -1, 1000, 2048
			s.Put(cfg)
			return s
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t)
			owner := s.Serve("A", "B", "--durable")
			overwrite(t, s, "A.doc", 45)
			overwrite(t, s, "B.doc", 45)
			owner.Kill()
			s.Serve("A", "B", "--durable")
			s.Shows("GET A.doc", "A.doc = "+value)
			s.AwaitStatus(true)
		})
	}
}

func TestStateThatOutgrowsItsLog(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	owner := s.Serve("A", "--durable", "--max-bytes", "1MB")
	s.Commits("DEPOSIT A.x 100")
	keys, got := 0, "COMMIT OK"
	for ; strings.HasSuffix(got, "COMMIT OK") && keys < 20; keys++ {
		got = s.Try("BEGIN; SET A.k" + strconv.Itoa(keys) + " " + value + "; COMMIT")
	}
	if keys < 6 || !strings.Contains(got, "no room") || !strings.Contains(got, "--max-bytes") {
		t.Fatalf("value %d: %s", keys, got)
	}
	s.AwaitStatus(false, "nearly full")
	s.Commits("DEPOSIT A.x 1")
	s.Commits("DELETE A.k0; DELETE A.k1; DELETE A.k2; DELETE A.k3")
	s.AwaitStatus(true)
	s.Commits("SET A.more " + value)
	owner.Stop()

	s.Run("serve", "A", "--durable", "--max-bytes", "128KB").Refuses("raise --max-bytes")
	s.Serve("A", "--durable", "--max-bytes", "4MB")
	s.Shows("BALANCE A.x", "A.x = 101")
	if size := s.Info(logOfA).Config.MaxBytes; size != 4<<20 {
		t.Errorf("the stream's limit is %d", size)
	}
}

func TestAccountFilledByAnotherStream(t *testing.T) {
	t.Parallel()
	s := limited(t, "max_file: 1MB")
	s.Serve("A", "--durable")
	s.Commits("DEPOSIT A.x 100")
	s.Put(jetstream.StreamConfig{Name: "OTHER"})
	s.Manage(func(ctx context.Context, js jetstream.JetStream) error {
		for size := len(value); size > 0; {
			if _, err := js.Publish(ctx, "OTHER", []byte(value[:size])); err != nil {
				size /= 2
			}
		}
		return ctx.Err()
	})
	s.AwaitStatus(false, "branch A")
	s.Delete("OTHER")
	s.AwaitStatus(true)
	s.Commits("DEPOSIT A.x 1")
	s.Shows("BALANCE A.x", "A.x = 101")
}

func TestSmallestSnapshotAfter(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	s.Serve("A", "--durable", "--snapshot-after", "1")
	var lines []string
	for i := range 2000 {
		lines = append(lines, "DEPOSIT A.k"+strconv.Itoa(i)+" 1")
	}
	s.Commits(strings.Join(lines, "; "))
	var state jetstream.StreamState
	harness.Eventually(t, "the log to be trimmed, and to rest", func() bool {
		state = s.Info(logOfA).State
		return state.FirstSeq > 1 && time.Since(state.LastTime) > time.Second
	})
	if state.LastSeq > 200 {
		t.Errorf("one commit has taken %d entries", state.LastSeq)
	}
}

func TestStreamsMadeByHand(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, "")+`authorization { users: [{user: admin, password: p}, {user: node, password: p, permissions: { publish: {
		deny: ["$JS.API.STREAM.CREATE.>", "$JS.API.STREAM.UPDATE.>", "$JS.API.INFO", "$JS.API.DIRECT.>", "$JS.API.STREAM.PURGE.TXBUS~C"] } }}] }
		no_auth_user: admin`)
	node := s.With("NATS_USER=node", "NATS_PASSWORD=p")
	node.Run("serve", "A", "--durable").Fails("denies", "STREAM.CREATE.TXBUS~A")
	log := handMadeLog()
	log.AllowDirect, log.Compression = true, jetstream.S2Compression
	s.Put(log)
	s.Put(handMadeRegister())
	survivesRestart(node)
	log.Name, log.Subjects = "TXBUS~C", []string{"txbus.log.C"}
	s.Put(log)
	node.Run("serve", "C", "--durable").Fails("denies", "STREAM.PURGE")
}

func TestUnfitSettingsAreNamed(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	type config = jetstream.StreamConfig
	refused := func(cfg config, setting string) {
		s.Put(cfg)
		s.Run("serve", "A", "--durable").Refuses(cfg.Name, setting)
		s.Delete(cfg.Name)
	}
	for setting, change := range map[string]func(*config){
		"storage file":         func(c *config) { c.Storage = jetstream.MemoryStorage },
		"retention limits":     func(c *config) { c.Retention = jetstream.InterestPolicy },
		"max_age":              func(c *config) { c.MaxAge = time.Hour },
		"max_msgs_per_subject": func(c *config) { c.MaxMsgsPerSubject = 5000 },
		"discard new":          func(c *config) { c.Discard = jetstream.DiscardOld },
		"persist_mode":         func(c *config) { c.PersistMode = jetstream.AsyncPersistMode },
		"the one subject":      func(c *config) { c.Subjects = []string{"txbus.log.*"} },
		"sources":              func(c *config) { c.Sources = []*jetstream.StreamSource{{Name: "OTHER"}} },
		"mirror":               func(c *config) { c.Subjects, c.Mirror = nil, &jetstream.StreamSource{Name: "OTHER"} },
		"subject_transform": func(c *config) {
			c.SubjectTransform = &jetstream.SubjectTransformConfig{Source: ">", Destination: "x.>"}
		},
		"subject_delete_marker_ttl": func(c *config) { c.AllowMsgTTL, c.SubjectDeleteMarkerTTL = true, time.Hour },
		"no_ack":                    func(c *config) { c.NoAck = true },
		"allow_msg_counter":         func(c *config) { c.AllowMsgCounter, c.Discard, c.MaxBytes = true, jetstream.DiscardOld, -1 },
		"max_msg_size":              func(c *config) { c.MaxMsgSize = 100 },
		"max_msgs of":               func(c *config) { c.MaxMsgs = 10 },
		"deny_purge":                func(c *config) { c.DenyPurge = true },
		"first_seq":                 func(c *config) { c.FirstSeq = 100 },
	} {
		cfg := handMadeLog()
		change(&cfg)
		refused(cfg, setting)
	}
	for setting, change := range map[string]func(*config){
		"max_age":                 func(c *config) { c.MaxAge = time.Hour },
		"max_msgs_per_subject 1":  func(c *config) { c.MaxMsgsPerSubject = -1 },
		"discard_new_per_subject": func(c *config) { c.Discard, c.DiscardNewPerSubject = jetstream.DiscardNew, true },
		"the one subject":         func(c *config) { c.Subjects = []string{"txbus.log.register.A"} },
	} {
		cfg := handMadeRegister()
		change(&cfg)
		refused(cfg, setting)
	}
}

// Hosted NATS has limits for each count of replicas, in an account's JWT.
func TestOperatorMode(t *testing.T) {
	t.Parallel()
	operator, system, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	claims := jwt.NewAccountClaims(must(account.PublicKey()))
	claims.Limits.JetStreamTieredLimits = jwt.JetStreamTieredLimits{"R1": {DiskStorage: 4 << 20, Streams: 4, MaxBytesRequired: true}}
	config := fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload { %[2]s: %q, %s: %q }\n",
		must(jwt.NewOperatorClaims(must(operator.PublicKey())).Encode(operator)),
		must(system.PublicKey()), must(jwt.NewAccountClaims(must(system.PublicKey())).Encode(operator)),
		must(account.PublicKey()), must(claims.Encode(operator)))
	creds := must(jwt.FormatUserConfig(must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account)), must(user.Seed())))
	s := start(t, jetStream(t, "")+config).With("NATS_CREDS=" + harness.File(t, "creds", string(creds)))

	s.Run("serve", "A", "--durable").Refuses("--max-bytes")
	s.Run("serve", "A", "--durable", "--max-bytes", "1MB", "--replicas", "3").Refuses("--replicas")
	survivesRestart(s, "--max-bytes", "1MB")
	overwrite(t, s, "A.doc", 40)
}

func TestJetStreamOfAnotherAccount(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, "")+`accounts {
		STORE { jetstream: enabled, exports: [
			{service: "$JS.API.>", response_type: stream}, {service: "txbus.log.>"}, {service: "txbus.events.>"}, {service: "txbus.changes.>"}] }
		BANK { users: [{user: u, password: p}], imports: [
			{service: {account: STORE, subject: "$JS.API.>"}, to: "JS.bank.>"}, {service: {account: STORE, subject: "txbus.log.>"}},
			{service: {account: STORE, subject: "txbus.events.>"}}, {service: {account: STORE, subject: "txbus.changes.>"}}] }
		}
		no_auth_user: u`)
	survivesRestart(s, "--js-api-prefix", "JS.bank", "--history", "1h")
	s.Commits("DEPOSIT A.told 1" + strings.Repeat("; PUBLISH a 1", 10))
	s.AwaitStatus(true, "events   10  ")
	if got := s.Try("BEGIN; HISTORY A.x; COMMIT"); !strings.Contains(got, "A.x +100 = 100") {
		t.Errorf("the statement is %s", got)
	}
}
