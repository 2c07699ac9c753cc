package topology

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

var ownVersion = fmt.Sprintf("version %d", bus.Version)

func answer(t *testing.T, conn *nats.Conn, subject, text string) {
	t.Helper()
	must(conn.Subscribe(subject, func(msg *nats.Msg) { _ = msg.Respond([]byte(text)) })) // the asker may have gone
	must(0, conn.Flush())
}

// The cluster here is a stand-in, which answers as one of another version does.
func TestAClusterOfAnotherVersionIsRefused(t *testing.T) {
	t.Parallel()
	for version, c := range map[string]struct{ report, refusal string }{
		"version 1":  {`{"name":"A","role":"owner","durable":true}`, "ERROR malformed frame: it has version 2, and this program reads version 1"},
		"version 99": {`{"name":"A","role":"owner","protocol":99,"durable":"of another type"}`, "ERROR this program reads version 99"},
	} {
		t.Run(version, func(t *testing.T) {
			t.Parallel()
			s := start(t, jetStream(t, ""))
			conn := harness.Connect(t, s.URL())
			answer(t, conn, "txbus.inspect", c.report)
			answer(t, conn, "coord.any.session", c.refusal)
			heard := must(conn.SubscribeSync("txbus.beat.>"))
			must(0, conn.Flush())
			for _, command := range []string{"serve", "serve A --durable", "serve B", "status", "run DELETE\tA.x", "export"} {
				s.Run(strings.Split(command, " ")...).Refuses(version, ownVersion)
			}
			if n, _, err := heard.Pending(); n > 0 || err != nil {
				t.Errorf("the refused nodes have sent %d heartbeats: %v", n, err)
			}

			patient := must(client.New(conn, client.Config{Patience: time.Hour}))
			defer patient.Close()
			for _, err := range []error{patient.WaitFor(t.Context(), "A"), patient.Transfer(t.Context(), "A.x", "A.y", 1)} {
				if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), version) || !strings.Contains(err.Error(), ownVersion) {
					t.Errorf("a client gets %v", err)
				}
			}
		})
	}
}

// forger speaks another version to a running cluster.
type forger struct {
	t       *testing.T
	conn    *nats.Conn
	version uint64
}

func (f forger) frame(from string, m *bus.Message) (frame []byte) {
	e := bus.NewEncoder(from, bus.MinPayload, func(_ []string, payload []byte) { frame = append(frame, payload...) })
	e.Version = f.version
	e.Add(m)
	e.Flush()
	return frame
}

// exchange sends a frame, and returns the first message of a kind, in the forger's version, that another sends to a subject.
func (f forger) exchange(subject string, frame []byte, answerOn string, kind bus.Kind) (from string, m bus.Message) {
	f.t.Helper()
	sub := must(f.conn.SubscribeSync(answerOn))
	defer func() { must(0, sub.Unsubscribe()) }()
	must(0, f.conn.PublishRequest(subject, "_INBOX.forger", frame))
	decoder := bus.Decoder{Version: f.version}
	for {
		msg := must(sub.NextMsg(harness.Patience))
		if got, err := decoder.Decode(msg.Data); err == nil && string(msg.Data) != string(frame) && got.Messages[0].Kind == kind {
			return got.From, got.Messages[0]
		}
	}
}

func TestProgramsOfAnotherVersionAreRefused(t *testing.T) {
	t.Parallel()
	s := start(t, "")
	cluster := s.Serve("A")
	conn := harness.Connect(t, s.URL())
	hello := forger{t, conn, 99}.frame("client", &bus.Message{Kind: bus.KindHello, Seq: 1})
	if got := must(conn.Request("coord.any.session", hello, harness.Patience)).Data; bus.RefusingVersion(got) != bus.Version || !strings.Contains(string(got), "version 99") {
		t.Errorf("a later client is told %q", got)
	}

	// Version 1 reads no such text. Its client gets a session in which all fails.
	old := forger{t, conn, 1}
	const firstHello = "\x93\x01\xa6client\x91\x83\x00\x01\x08\x01\x19\x03"
	coordinator, view := old.exchange("coord.any.session", []byte(firstHello), "_INBOX.forger", bus.KindView)
	request := &bus.Message{Kind: bus.KindRequest, Ref: bus.Ref{Session: view.Ref.Session, N: 1}, Seq: 1, End: bus.EndCommit, View: view.View,
		Ops: []bus.Op{{Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1}}}
	_, outcome := old.exchange("coord."+coordinator+".session", old.frame("client", request), "_INBOX.forger", bus.KindOutcome)
	if why := outcome.Failure.String(); outcome.State != bus.Aborted || outcome.Ref != request.Ref || !strings.Contains(why, "version 1") || !strings.Contains(why, ownVersion) {
		t.Errorf("its transaction gets %s", &outcome)
	}

	// Its nodes get what makes a newcomer of that version end.
	newcomer := func(kind bus.Kind) *bus.Message {
		return &bus.Message{Kind: kind, Nodes: []bus.Node{{Started: time.Now().UnixNano(), Instance: 7, Durable: true}}}
	}
	for _, c := range []struct {
		from, subject string
		sends         bus.Kind
		hearsOn       string
		hears         bus.Kind
	}{
		{"c-old", "txbus.beat.coords", bus.KindBeat, "txbus.coord.c-old", bus.KindStatus},
		{"B", "txbus.beat.branches", bus.KindStatus, "txbus.branch.B", bus.KindBeat},
		{"A", "txbus.branch.A", bus.KindPresence, "txbus.branch.A", bus.KindPresence},
	} {
		sent := newcomer(c.sends)
		_, got := old.exchange(c.subject, old.frame(c.from, sent), c.hearsOn, c.hears)
		if n := got.Nodes[0]; n.Started >= sent.Nodes[0].Started || n.Policy <= bus.Detect || n.Durable || c.hears == bus.KindPresence && got.Seq != 7 {
			t.Errorf("%s is answered with %+v", c.sends, got)
		}
		cluster.Stderr.Await(t, "node "+c.from+" has protocol version 1")
	}
	s.Shows("BALANCE A.x", "NOT FOUND, ABORTED")
	s.AwaitStatus(true)
}
