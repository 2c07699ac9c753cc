package peers

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

// The ceiling is what NATS allows: one loop on an embedded server takes batches of transfers, applies them to a map, appends them to
// one synced stream, and answers. It has no protocol, so it survives no lost message, and nothing ever reads its log.

// ceilingVariable makes this test program that server. It holds the port, the number of accounts and the directory.
const ceilingVariable = "PEERS_CEILING"

func TestMain(m *testing.M) {
	if setting := os.Getenv(ceilingVariable); setting != "" {
		fmt.Fprintln(os.Stderr, serveCeiling(strings.SplitN(setting, " ", 3)))
		os.Exit(1)
	}
	m.Run()
}

func serveCeiling(setting []string) error {
	port, _ := strconv.Atoi(setting[0])
	accounts, _ := strconv.Atoi(setting[1])
	ns, err := server.NewServer(&server.Options{Host: "127.0.0.1", Port: port, JetStream: true, StoreDir: setting[2], SyncAlways: true, NoSigs: true})
	if err != nil {
		return err
	}
	ns.Start()
	if !ns.ReadyForConnections(harness.Patience) {
		return errors.New("NATS did not start")
	}
	conn, err := nats.Connect("", nats.InProcessServer(ns))
	if err != nil {
		return err
	}
	requests := make(chan *nats.Msg, 1<<16)
	_, err = conn.Request("$JS.API.STREAM.CREATE.LOG", []byte(`{"name":"LOG"}`), harness.Patience)
	_, subErr := conn.ChanSubscribe("bare.*", requests)
	err = errors.Join(err, subErr, conn.Flush())
	if err != nil {
		return err
	}
	balances := map[uint32]int64{}
	for i := range accounts {
		balances[uint32(i)] = bench.Opening
	}
	fmt.Println("ready")
	for err == nil {
		err = ceilingRound(conn, requests, balances)
	}
	return err
}

// A transfer is two accounts and an amount, of four bytes each.
const transferBytes = 12

// ceilingRound answers the requests that are waiting, after one append.
func ceilingRound(conn *nats.Conn, requests chan *nats.Msg, balances map[uint32]int64) error {
	var taken []*nats.Msg
	var entry []byte
	for len(taken) == 0 || len(requests) > 0 {
		msg := <-requests
		if msg.Subject == "bare.balances" {
			all, err := json.Marshal(balances)
			return errors.Join(err, msg.Respond(all))
		}
		for t := msg.Data; len(t) > 0; t = t[transferBytes:] {
			from, to, amount := binary.BigEndian.Uint32(t), binary.BigEndian.Uint32(t[4:]), int64(binary.BigEndian.Uint32(t[8:]))
			if balances[from] < amount {
				return errors.New("insufficient funds")
			}
			balances[from] -= amount
			balances[to] += amount
		}
		taken, entry = append(taken, msg), append(entry, msg.Data...)
	}
	ack, err := conn.Request("LOG", entry, harness.Patience)
	if err != nil || strings.Contains(string(ack.Data), "error") {
		return errors.Join(errors.New("an append failed"), err)
	}
	return taken[0].Respond(binary.BigEndian.AppendUint32(nil, uint32(len(taken))))
}

func runCeiling(b *testing.B, load bench.Load) *bench.Result {
	ctx, stop := context.WithCancel(b.Context())
	defer stop()
	self, err := os.Executable()
	check(b, err)
	port := harness.Port(b)
	p := harness.Start(b, self, fmt.Sprintf("%s=%d %d %s", ceilingVariable, port, load.Accounts, b.TempDir()))
	defer p.Kill()
	p.Stdout.Await(b, "ready")
	conn := harness.Connect(b, harness.Address(port))
	defer conn.Close()
	g, sent := newGatherer(load.Clients), make(chan []bench.Job, load.Clients)
	inbox, err := conn.Subscribe(conn.NewInbox(), func(answer *nats.Msg) {
		for range binary.BigEndian.Uint32(answer.Data) {
			g.finish(<-sent, nil)
		}
	})
	check(b, err)
	go g.serve(ctx, func(jobs []bench.Job) {
		request := make([]byte, 0, transferBytes*len(jobs))
		for _, job := range jobs {
			for _, n := range [...]int64{int64(job.From), int64(job.To), job.Amount} {
				request = binary.BigEndian.AppendUint32(request, uint32(n))
			}
		}
		sent <- jobs
		if conn.PublishRequest("bare.run", inbox.Subject, request) != nil {
			g.finish(jobs, conn.LastError())
		}
	})
	result, err := bench.Run(ctx, load, shards, func(_ context.Context, job bench.Job) (bench.Outcome, int, error) {
		return bench.Committed, 0, g.do(job)
	}, func(bench.Period) {})
	check(b, err)
	reply, err := conn.Request("bare.balances", nil, time.Minute)
	check(b, err)
	var balances map[int]int64
	check(b, json.Unmarshal(reply.Data, &balances))
	for account := range load.Accounts {
		check(b, audit(result, account, balances[account]))
	}
	return result
}
