package e2e

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

const (
	deposit, deposited = "BEGIN\nDEPOSIT A.x 1\nCOMMIT\n", "OK; OK; COMMIT OK"
	secret             = "s3cret"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// certificate returns the files of a certificate for 127.0.0.1, which is its own authority.
func certificate(t *testing.T) (cert, key string) {
	t.Helper()
	private := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true, DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	file := func(kind string, der []byte) string {
		return harness.File(t, "pem", string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return file("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, &private.PublicKey, private))),
		file("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(private)))
}

func keepsSecret(t *testing.T, p *harness.Process) {
	t.Helper()
	if out := p.Stdout.String() + p.Stderr.String(); strings.Contains(out, secret) {
		t.Errorf("%v shows a secret: %s", p.Cmd.Args[1:], out)
	}
}

func TestEveryKindOfCredential(t *testing.T) {
	t.Parallel()
	user := must(nkeys.CreateUser())
	operator, account := must(nkeys.CreateOperator()), must(nkeys.CreateAccount())
	userJWT := must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account))
	trusted := fmt.Sprintf("operator: %q\nresolver: MEMORY\nresolver_preload { %s: %q }", must(jwt.NewOperatorClaims(must(operator.PublicKey())).Encode(operator)),
		must(account.PublicKey()), must(jwt.NewAccountClaims(must(account.PublicKey())).Encode(operator)))
	cert, key := certificate(t)
	for name, c := range map[string]struct {
		server string
		env    []string
	}{
		"password": {"authorization { user: u, password: " + secret + " }", []string{"NATS_USER=u", "NATS_PASSWORD=" + secret}},
		"token":    {"authorization { token: " + secret + " }", []string{"NATS_TOKEN=" + secret}},
		"nkey":     {"authorization { users: [{ nkey: " + must(user.PublicKey()) + " }] }", []string{"NATS_NKEY=" + harness.File(t, "seed", string(must(user.Seed())))}},
		"creds":    {trusted, []string{"NATS_CREDS=" + harness.File(t, "creds", string(must(jwt.FormatUserConfig(userJWT, must(user.Seed())))))}},
		"TLS": {
			fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true }", cert, key, cert),
			[]string{"NATS_CERT=" + cert, "NATS_KEY=" + key, "NATS_CA=" + cert},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url := "NATS_URL=" + harness.StartNATS(t, 1, false, c.server).URL()
			node := harness.Start(t, "txbus", slices.Concat(c.env, []string{url, "serve", "A"})...)
			node.Stderr.Await(t, "ready")
			says(t, harness.Feed(t, deposit, "client", slices.Concat(c.env, []string{url, "c", harness.File(t, "names", "A")})...), deposited)
			stranger := harness.Feed(t, deposit, "txbus", url, "shell", "--token", "wrong"+secret)
			stranger.Refuses(map[bool]string{true: "certificate", false: "refused the credentials"}[name == "TLS"])
			keepsSecret(t, stranger)
			keepsSecret(t, node)
		})
	}
}

func TestSavedContextAndDomain(t *testing.T) {
	t.Parallel()
	server := harness.StartNATS(t, 1, false, fmt.Sprintf("authorization { token: %s }\njetstream { domain: hub, store_dir: %q }", secret, t.TempDir()))
	home := "XDG_CONFIG_HOME=" + t.TempDir()
	harness.Start(t, "nats", home, "context", "add", "bank", "--server", server.URL(), "--user", secret, "--js-domain", "hub", "--inbox-prefix", "_INBOX_mine", "--select").Succeeds()
	harness.Start(t, "txbus", home, "serve", "A", "--durable").Stderr.Await(t, "ready")
	says(t, harness.Feed(t, deposit, "txbus", home, "shell"), deposited)
	says(t, harness.Feed(t, deposit, "client", home, "c", harness.File(t, "names", "A"), "--context", "bank"), deposited)
	harness.Start(t, "txbus", home, "status", "--context", "other").Refuses(`no nats context "other"`)

	inURL := harness.Start(t, "txbus", "serve", "--nats", "nats://"+secret+"@"+server.URL())
	inURL.Stderr.Await(t, "ready")
	keepsSecret(t, inURL)
}

func TestEmbeddedNATSKeepsStrangersOut(t *testing.T) {
	t.Parallel()
	harness.Start(t, "txbus", "up", "--listen", "0.0.0.0:0").Refuses("--insecure")

	cert, key := certificate(t)
	c := &cluster{servers: map[string]*harness.Process{}, env: []string{"NATS_USER=u", "NATS_PASSWORD=" + secret, "NATS_CERT=" + cert, "NATS_KEY=" + key, "NATS_CA=" + cert}}
	c.config, c.url = harness.MeshConfig(t, "A", "B", "C")
	c.start(t, "A")
	c.start(t, "B")
	says(t, c.feed(t, "BEGIN; DEPOSIT A.x 1; DEPOSIT B.y 1; COMMIT"), "OK; OK; OK; COMMIT OK")
	harness.Feed(t, deposit, "client", "NATS_CA="+cert, "c", c.config).Refuses("refused the credentials")

	// A server with the right certificate but the wrong password gets no route, so its branch stays out of reach.
	harness.Start(t, "server", slices.Concat(c.env, []string{"NATS_PASSWORD=wrong", "C", c.config})...)
	c.env = append(c.env, "NATS_URL="+strings.Split(c.url, ",")[0])
	c.feed(t, "BEGIN; DEPOSIT C.z 1; COMMIT").Refuses("cannot reach branch C")
}

// startWithRoles starts a NATS with the permissions of the example, and returns a function that runs txbus in one of its roles.
func startWithRoles(t *testing.T, jetStream bool, extra string) (url string, as func(role, input string, args ...string) *harness.Process) {
	t.Helper()
	example := string(must(os.ReadFile(harness.Root() + "/examples/permissions.conf")))
	for _, role := range []string{"NODE", "SHOP", "PAYROLL", "MAILER", "OBSERVER"} {
		example = role + "_PASSWORD: " + secret + "\n" + example
	}
	url = harness.StartNATS(t, 1, jetStream, example+extra).URL()
	return url, func(role, input string, args ...string) *harness.Process {
		return harness.Feed(t, input, "txbus", append(args, "--nats", url, "--user", role, "--password", secret, "--inbox-prefix", "_INBOX_"+role)...)
	}
}

// The roles are on a leaf, because a server of the domain itself turns its subjects into $JS.API before it checks them.
func TestPermissionsExampleWithADomain(t *testing.T) {
	t.Parallel()
	link := harness.Address(harness.Port(t))
	hub := harness.StartNATS(t, 1, false, fmt.Sprintf("server_name: hub\njetstream { domain: hub, store_dir: %q }\nleafnodes { listen: %q }", t.TempDir(), link))
	url, as := startWithRoles(t, false, fmt.Sprintf("leafnodes { remotes: [{ url: \"nats://%s\" }] }", link))
	hub.Servers[0].Stderr.Await(t, "Leafnode connection created")
	node := as("node", "", "serve", "A", "--durable", "--js-domain", "hub")
	node.Stderr.Await(t, "ready")
	says(t, as("shop", deposit, "shell"), deposited)
	node.Kill()
	as("node", "", "serve", "A", "--durable", "--js-domain", "hub").Stderr.Await(t, "ready")
	says(t, as("payroll", "BEGIN\nBALANCE A.x\nCOMMIT\n", "shell"), "OK; A.x = 1; COMMIT OK")

	for _, role := range []string{"shop", "observer"} {
		conn := harness.Connect(t, url, nats.UserInfo(role, secret))
		if err := errors.Join(conn.Publish("$JS.hub.API.INFO", nil), conn.Flush()); err != nil || !errors.Is(conn.LastError(), nats.ErrPermissionViolation) {
			t.Errorf("%s can use the domain's API: %v", role, err)
		}
	}
}

func TestPermissionsExample(t *testing.T) {
	t.Parallel()
	url, as := startWithRoles(t, true, "")
	options := func(role string) []nats.Option {
		return []nats.Option{nats.UserInfo(role, secret), nats.CustomInboxPrefix("_INBOX_" + role)}
	}
	node := as("node", "", "serve", "A", "--durable")
	node.Stderr.Await(t, "ready")
	tap := as("observer", "", "tap")
	tap.Stderr.Await(t, "listening")
	says(t, as("shop", deposit, "shell"), deposited)
	tap.Stdout.Await(t, "DEPOSIT x 1")
	matchesAll(t, as("observer", "", "status").Succeeds(), "^healthy")
	matchesAll(t, as("observer", "", "top").Succeeds(), "^nothing has waited")
	as("observer", deposit, "shell").Refuses("denies", "coord.any.session")
	as("shop", "", "locks").Refuses("denies", "txbus.inspect")
	watcher := harness.Observe(t, url, "", options("observer")...)
	impatient := must(client.New(watcher.Conn, client.Config{Patience: time.Second}))
	defer impatient.Close()
	if _, err := impatient.Begin(t.Context()); err == nil || !strings.Contains(err.Error(), "Permissions Violation") {
		t.Errorf("the Go API reports a denied subject as %v", err)
	}

	denied := func(role, subject string, try func(*nats.Conn) error) {
		t.Helper()
		conn := harness.Connect(t, url, options(role)...)
		if err := errors.Join(try(conn), conn.Flush()); err != nil || !errors.Is(conn.LastError(), nats.ErrPermissionViolation) {
			t.Errorf("%s can use %s: %v", role, subject, err)
		}
	}
	for _, subject := range []string{"branch.A.ops", "txbus.log.A", "coord.c.inbox", "txbus.coord.c", "$JS.API.STREAM.PURGE.TXBUS~A", "_INBOX_payroll.x"} {
		for _, role := range []string{"shop", "observer"} {
			denied(role, subject, func(conn *nats.Conn) error { return conn.Publish(subject, nil) })
		}
	}
	for _, subject := range []string{"branch.>", "coord.>", "txbus.log.A", "txbus.session.*", "_INBOX_payroll.>", ">"} {
		denied("shop", subject, func(conn *nats.Conn) error { return second(conn.SubscribeSync(subject)) })
	}
	denied("observer", "the queue group", func(conn *nats.Conn) error { return second(conn.QueueSubscribeSync("coord.any.session", "txbus")) })

	// Neither can make a node write for it, by choosing a reply subject. The log would not replay with a reply in it.
	shop := harness.Connect(t, url, options("shop")...)
	for _, reply := range []string{"txbus.log.A", "branch.A.ops", "$JS.API.STREAM.PURGE.TXBUS~A", "elsewhere"} {
		_ = errors.Join(shop.PublishRequest("coord.any.run", reply, []byte("BEGIN\nCOMMIT")), shop.PublishRequest("coord.any.session", reply, []byte("x")),
			watcher.Conn.PublishRequest("txbus.inspect", reply, nil), watcher.Conn.PublishRequest("$SRV.PING", reply, nil))
	}
	must(shop.Request("coord.any.run", []byte(deposit), harness.Patience))
	must(watcher.Conn.Request("$SRV.PING", nil, harness.Patience))
	if node.Exited() {
		t.Error("a stranger's reply subject has stopped the node")
	}
	node.Kill()
	as("node", "", "serve", "A", "--durable").Stderr.Await(t, "ready")
	says(t, as("payroll", "BEGIN\nBALANCE A.x\nCOMMIT\n", "shell"), "OK; A.x = 2; COMMIT OK")
}

func TestPermissionsForEventsAndChanges(t *testing.T) {
	t.Parallel()
	url, as := startWithRoles(t, true, "")
	as("node", "", "serve", "A", "--durable", "--history", "1h").Stderr.Await(t, "ready")
	says(t, as("shop", "BEGIN\nDEPOSIT A.x 1\nPUBLISH order.paid 17\nCOMMIT\n", "shell"), "OK; OK; OK; COMMIT OK")
	matchesAll(t, as("shop", "BEGIN\nHISTORY A.x\nCOMMIT\n", "shell").Succeeds(), `^\d+001 .* A.x \+1 = 1$`)
	matchesAll(t, as("payroll", "", "watch", "A.", "--from", "1", "--count", "1").Succeeds(), `^\d+001 .* A.x \+1 = 1$`)
	as("shop", "", "watch", "A.").Refuses("txbus.watch.A")

	conn := harness.Connect(t, url, nats.UserInfo("mailer", secret), nats.CustomInboxPrefix("_INBOX_mailer"))
	var consumer jetstream.Consumer
	harness.Insist(t, "the stream of events", func(ctx context.Context) (err error) {
		consumer, err = must(jetstream.New(conn)).CreateConsumer(ctx, "TXBUS-EVENTS", jetstream.ConsumerConfig{Durable: "mailer", FilterSubject: "txbus.events.order.>"})
		return err
	})
	event := must(consumer.Next(jetstream.FetchMaxWait(harness.Patience)))
	if err := event.DoubleAck(t.Context()); err != nil || string(event.Data()) != "17" {
		t.Errorf("the mailer gets %q, and %v", event.Data(), err)
	}
	for _, role := range []string{"payroll", "mailer"} {
		for _, subject := range []string{"txbus.events.order.paid", "txbus.changes.A", "txbus.branch.A", "$JS.API.STREAM.MSG.GET.TXBUS~A", "$JS.API.STREAM.PURGE.TXBUS-EVENTS"} {
			conn := harness.Connect(t, url, nats.UserInfo(role, secret))
			if err := errors.Join(conn.Publish(subject, nil), conn.Flush()); err != nil || !errors.Is(conn.LastError(), nats.ErrPermissionViolation) {
				t.Errorf("%s can use %s: %v", role, subject, err)
			}
		}
	}
}

func second[T any](_ T, err error) error { return err }
