// Command wallet is a wallet over HTTP, on txbus. docs/start/wallet.md builds it step by step.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
)

const world, shop = "A.world", "B.shop"

var (
	branches = []string{"A", "B", "C", "D", "E"}
	bank     *client.Client
)

// keyOf returns a key on the user's branch, such as E.user/alice.
func keyOf(kind, user string, more ...string) string {
	key := client.Place(user, branches...) + "." + kind + "/" + client.Escape(user)
	for _, part := range more {
		key += "/" + client.Escape(part)
	}
	return key
}

// open opens an account, unless it is there.
func open(ctx context.Context, account string, floor int64) error {
	_, err := bank.Run(ctx, client.Whole{Ops: []client.Op{client.OpenAccount(account, floor)}})
	if errors.Is(err, client.ErrCondition) {
		return nil
	}
	return err
}

var statuses = map[error]int{
	client.ErrInvalid: 400, client.ErrLimit: 400, client.ErrOverflow: 400,
	client.ErrNegativeBalance: 402, client.ErrNotFound: 404, client.ErrCondition: 409, client.ErrKeyReused: 409,
	client.ErrUnknownOutcome: 503, client.ErrUnavailable: 503, client.ErrBusy: 503, context.DeadlineExceeded: 503,
}

func statusOf(err error) int {
	for cause, status := range statuses {
		if errors.Is(err, cause) {
			return status
		}
	}
	return 500
}

type request struct {
	*http.Request `json:"-"`
	user          string
	Amount        int64  `json:"amount,string"`
	To            string `json:"to"`
	Memo          string `json:"memo"`
}

type answer map[string]any

func route(pattern string, handle func(context.Context, *request) (answer, error)) {
	http.HandleFunc(pattern, func(w http.ResponseWriter, raw *http.Request) {
		ctx, cancel := context.WithTimeout(raw.Context(), 10*time.Second)
		defer cancel()
		w.Header().Set("Content-Type", "application/json")
		r, body := &request{Request: raw, user: raw.PathValue("user")}, answer{}
		data, err := io.ReadAll(http.MaxBytesReader(w, raw.Body, 4096))
		if err != nil || len(data) > 0 && json.Unmarshal(data, r) != nil {
			err = fmt.Errorf("%w: send up to 4 KiB of JSON, with amount as a string of digits", client.ErrInvalid)
		} else {
			body, err = handle(ctx, r)
		}
		if err != nil {
			w.WriteHeader(statusOf(err))
			body = answer{"error": err.Error()}
		}
		_ = json.NewEncoder(w).Encode(body) // it fails only if the caller has gone
	})
}

func main() {
	conn, err := nats.Connect(os.Getenv("NATS_URL"), nats.MaxReconnects(-1))
	check(err)
	bank, err = client.New(conn, client.Config{})
	check(err)
	check(open(context.Background(), world, client.NoFloor))
	check(open(context.Background(), shop, 0))
	listener, err := net.Listen("tcp", "127.0.0.1:"+cmp.Or(os.Getenv("PORT"), "3000"))
	check(err)
	fmt.Println("listening on", listener.Addr())
	check(http.Serve(listener, nil))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func init() {
	route("PUT /users/{user}", func(ctx context.Context, r *request) (answer, error) {
		account := keyOf("user", r.user)
		return answer{"account": account}, open(ctx, account, 0)
	})
	route("GET /users/{user}", func(ctx context.Context, r *request) (answer, error) {
		result, err := bank.Run(ctx, client.Whole{Ops: []client.Op{client.Balance(keyOf("user", r.user))}})
		if err != nil {
			return nil, err
		}
		account := result.Values[0]
		return answer{"available": fmt.Sprint(account.Balance - account.Held), "balance": fmt.Sprint(account.Balance)}, nil
	})
}

// runOnce runs operations under the caller's idempotency key, apart from those of other users.
func (r *request) runOnce(ctx context.Context, ops ...client.Op) (client.Result, error) {
	key := r.Header.Get("Idempotency-Key")
	if key == "" {
		return client.Result{}, fmt.Errorf("%w: give an Idempotency-Key", client.ErrInvalid)
	}
	return bank.Run(ctx, client.Whole{OnceAt: keyOf("request", r.user, key), Ops: ops})
}

func init() {
	route("POST /users/{user}/top-ups", func(ctx context.Context, r *request) (answer, error) {
		result, err := r.runOnce(ctx, client.Withdraw(world, r.Amount), client.Credit(keyOf("user", r.user), r.Amount), client.Memo("top-up"))
		return answer{"repeated": result.AlreadyCommitted}, err
	})
}

func init() {
	route("POST /users/{user}/transfers", func(ctx context.Context, r *request) (answer, error) {
		if r.To == "" || r.To == r.user {
			return nil, fmt.Errorf("%w: to must be another user", client.ErrInvalid)
		}
		from := keyOf("user", r.user)
		result, err := r.runOnce(ctx,
			client.Withdraw(from, r.Amount),
			client.Credit(keyOf("user", r.To), r.Amount),
			client.Balance(from),
			client.Memo(r.Memo))
		if err != nil {
			return nil, err
		}
		return answer{"balance": fmt.Sprint(result.Values[2].Balance), "repeated": result.AlreadyCommitted}, nil
	})
}

func init() {
	route("POST /users/{user}/orders/{order}/hold", func(ctx context.Context, r *request) (answer, error) {
		order := r.PathValue("order")
		hold := keyOf("hold", r.user, order)
		result, err := bank.Run(ctx, client.Whole{OnceAt: hold, Ops: []client.Op{
			client.Hold(keyOf("user", r.user), r.Amount, hold),
			client.Expire(hold, 7*24*time.Hour),
			client.Memo("hold for order " + order),
		}})
		return answer{"repeated": result.AlreadyCommitted}, err
	})
	route("POST /users/{user}/orders/{order}/release", func(ctx context.Context, r *request) (answer, error) {
		order := r.PathValue("order")
		result, err := bank.Run(ctx, client.Whole{OnceAt: keyOf("release", r.user, order), Ops: []client.Op{client.Release(keyOf("hold", r.user, order))}})
		return answer{"repeated": result.AlreadyCommitted}, err
	})
}

func init() {
	route("POST /users/{user}/orders/{order}/capture", func(ctx context.Context, r *request) (answer, error) {
		order := r.PathValue("order")
		event, _ := json.Marshal(answer{"amount": fmt.Sprint(r.Amount), "order": order, "user": r.user}) // strings cannot fail
		result, err := bank.Run(ctx, client.Whole{OnceAt: keyOf("capture", r.user, order), Ops: []client.Op{
			client.Capture(keyOf("hold", r.user, order), r.Amount),
			client.Publish("order.paid", event),
			client.Credit(shop, r.Amount),
			client.Memo("order " + order),
		}})
		return answer{"repeated": result.AlreadyCommitted}, err
	})
}

func init() {
	route("GET /users/{user}/statement", func(ctx context.Context, r *request) (answer, error) {
		page, next, err := bank.History(ctx, keyOf("user", r.user), r.URL.Query().Get("before"), 20)
		entries := []answer{}
		for _, c := range page {
			entries = append(entries, answer{"balance": fmt.Sprint(c.Balance), "delta": fmt.Sprint(c.Delta), "memo": c.Memo, "time": c.Time})
		}
		return answer{"entries": entries, "next": next}, err
	})
}

func init() {
	route("GET /total", func(ctx context.Context, _ *request) (answer, error) {
		ops := []client.Op{client.Balance(shop), client.Balance(world)}
		for _, branch := range branches {
			ops = append(ops, client.Sum(branch+".user/"))
		}
		result, err := bank.Run(ctx, client.Whole{ReadOnly: true, Ops: ops})
		if err != nil {
			return nil, err
		}
		inShop, inWorld, users := result.Values[0].Balance, result.Values[1].Balance, int64(0)
		for _, v := range result.Values[2:] {
			users += v.Sum
		}
		return answer{"shop": fmt.Sprint(inShop), "total": fmt.Sprint(inShop + users + inWorld), "users": fmt.Sprint(users), "world": fmt.Sprint(inWorld)}, nil
	})
}
