package peers

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

const shards = 5

// The free space on each page lets updates stay on it, and leave the index alone.
const schema = `
DROP TABLE IF EXISTS accounts;
CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0)) WITH (fillfactor = 70);
CREATE OR REPLACE FUNCTION transfer(a int, b int, amount bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF a < b THEN
    UPDATE accounts SET balance = balance - amount WHERE id = a;
    UPDATE accounts SET balance = balance + amount WHERE id = b;
  ELSE
    UPDATE accounts SET balance = balance + amount WHERE id = b;
    UPDATE accounts SET balance = balance - amount WHERE id = a;
  END IF;
END $$`

// postgres is one server. Its five databases share a write-ahead log, and so their syncs, which favours it.
type postgres struct {
	b       *testing.B
	address string
	version string
}

func startPostgres(b *testing.B) *postgres {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if path, err := exec.LookPath("initdb"); len(found) == 0 && err == nil {
		found = []string{path}
	}
	if len(found) == 0 {
		b.Fatal("PostgreSQL's initdb is not installed: on Debian, apt-get install postgresql")
	}
	bin, port := filepath.Dir(found[len(found)-1]), harness.Port(b)
	dir, err := os.MkdirTemp("", "txbus-postgres") // not b.TempDir, which another user could not enter
	check(b, err)
	b.Cleanup(func() { _ = os.RemoveAll(dir) })
	start := func(program string, args ...string) *harness.Process {
		p := harness.Command(b, bin+"/"+program, args...)
		p.Cmd.Dir, p.Cmd.SysProcAttr = dir, unprivileged(b, dir)
		return p.Start()
	}
	start("initdb", "-D", dir, "-U", "postgres", "-A", "trust").Succeeds()
	args := []string{"-D", dir, "-p", strconv.Itoa(port)}
	for setting := range strings.FieldsSeq(`listen_addresses=127.0.0.1 unix_socket_directories= fsync=on synchronous_commit=on
		shared_buffers=1GB max_wal_size=8GB max_connections=400 max_prepared_transactions=400 log_min_messages=fatal`) {
		args = append(args, "-c", setting)
	}
	server := start("postgres", args...)
	b.Cleanup(func() {
		server.Signal(syscall.SIGINT)
		server.Wait()
	})
	pg := &postgres{b: b, address: harness.Address(port)}
	var conn *pgx.Conn
	harness.Insist(b, "PostgreSQL", func(ctx context.Context) error {
		conn, err = pgx.Connect(ctx, pg.url("postgres"))
		return err
	})
	defer conn.Close(b.Context())
	pg.version, _, _ = strings.Cut(conn.PgConn().ParameterStatus("server_version"), " ")
	for i := range shards {
		_, err = conn.Exec(b.Context(), fmt.Sprint("CREATE DATABASE shard", i))
		check(b, err)
	}
	return pg
}

// unprivileged returns how to run as nobody, and gives dir to nobody, if this is root: PostgreSQL refuses root.
func unprivileged(b *testing.B, dir string) *syscall.SysProcAttr {
	if os.Geteuid() != 0 {
		return nil
	}
	nobody, err := user.Lookup("nobody")
	check(b, err)
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	check(b, os.Chown(dir, uid, gid))
	return &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
}

func (pg *postgres) url(database string) string {
	url := "postgres://postgres@" + pg.address + "/" + database + "?sslmode=disable"
	if database != "postgres" {
		url += "&lock_timeout=100" // no database sees a deadlock that spans two, so a timeout has to break it
	}
	return url
}

// run deals the accounts out to databases, and gives each worker a connection to each.
func (pg *postgres) run(load bench.Load, databases []string, do func(context.Context, []*pgx.Conn, bench.Job) (int, error)) *bench.Result {
	b, ctx := pg.b, pg.b.Context()
	conns := make([][]*pgx.Conn, load.Clients)
	for worker := range conns {
		for _, database := range databases {
			conn, err := pgx.Connect(ctx, pg.url(database))
			check(b, err)
			defer conn.Close(ctx)
			conns[worker] = append(conns[worker], conn)
		}
	}
	return pg.measure(load, conns[0], func(ctx context.Context, job bench.Job) (int, error) { return do(ctx, conns[job.Worker], job) })
}

// measure fills the databases, of which it takes a connection each, and checks the balances after the load.
func (pg *postgres) measure(load bench.Load, conns []*pgx.Conn, do func(context.Context, bench.Job) (int, error)) *bench.Result {
	b, ctx := pg.b, pg.b.Context()
	for i, conn := range conns {
		fill := fmt.Sprintf("INSERT INTO accounts SELECT id, %d FROM generate_series(%d, %d, %d) id", bench.Opening, i, load.Accounts-1, len(conns))
		for _, sql := range []string{schema, fill, "CHECKPOINT"} {
			_, err := conn.Exec(ctx, sql)
			check(b, err)
		}
	}
	result, err := bench.Run(ctx, load, shards, func(ctx context.Context, job bench.Job) (bench.Outcome, int, error) {
		retries, err := do(ctx, job)
		return bench.Committed, retries, err
	}, func(bench.Period) {})
	check(b, err)
	for _, conn := range conns {
		var id, balance int64
		rows, _ := conn.Query(ctx, "SELECT id, balance FROM accounts")
		_, err := pgx.ForEachRow(rows, []any{&id, &balance}, func() error { return audit(result, int(id), balance) })
		check(b, err)
	}
	return result
}

// local is one prepared call for each transfer, in one database.
func (pg *postgres) local(load bench.Load) *bench.Result {
	return pg.run(load, []string{"postgres"}, transferLocally)
}

func transferLocally(ctx context.Context, conns []*pgx.Conn, job bench.Job) (retries int, err error) {
	_, err = conns[0].Exec(ctx, "SELECT transfer($1, $2, $3)", job.From, job.To, job.Amount)
	return 0, err
}

// twoPhase prepares the two sides at once, in one round trip each, and then commits them at once. It keeps no
// coordinator's log, which a real deployment would need.
func (pg *postgres) twoPhase(load bench.Load) *bench.Result {
	databases := make([]string, shards)
	for i := range databases {
		databases[i] = fmt.Sprint("shard", i)
	}
	return pg.run(load, databases, func(ctx context.Context, conns []*pgx.Conn, job bench.Job) (retries int, err error) {
		for ; ; retries++ {
			var timeout *pgconn.PgError
			err = transferInTwoPhases(ctx, conns, job)
			if !errors.As(err, &timeout) || timeout.Code != "55P03" {
				return retries, err
			}
		}
	})
}

func transferInTwoPhases(ctx context.Context, conns []*pgx.Conn, job bench.Job) error {
	accounts, changes := [2]int{job.From, job.To}, [2]int64{-job.Amount, job.Amount}
	var errs [2]error
	// both sends a batch to each side, and only then waits for them.
	both := func(fill func(side int, name string, batch *pgx.Batch)) error {
		var results [2]pgx.BatchResults
		for side, account := range accounts {
			var batch pgx.Batch
			fill(side, fmt.Sprintf("'w%d-%d'", job.Worker, account%shards), &batch)
			results[side] = conns[account%shards].SendBatch(ctx, &batch)
		}
		errs = [2]error{results[0].Close(), results[1].Close()}
		return errors.Join(errs[:]...)
	}
	voteErr := both(func(side int, name string, batch *pgx.Batch) {
		batch.Queue("BEGIN")
		batch.Queue("UPDATE accounts SET balance = balance + $1 WHERE id = $2", changes[side], accounts[side])
		batch.Queue("PREPARE TRANSACTION " + name)
	})
	endErr := both(func(side int, name string, batch *pgx.Batch) {
		switch {
		case voteErr == nil:
			batch.Queue("COMMIT PREPARED " + name)
		case errs[side] == nil:
			batch.Queue("ROLLBACK PREPARED " + name)
		default:
			batch.Queue("ROLLBACK")
		}
	})
	if endErr != nil {
		return endErr
	}
	return voteErr
}
