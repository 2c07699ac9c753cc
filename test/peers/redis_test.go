package peers

import (
	"context"
	"errors"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

// Taking first, and giving back after a lack of funds, spares the usual transfer a read.
const redisTransfer = `
if redis.call('DECRBY', KEYS[1], ARGV[1]) < 0 then
  redis.call('INCRBY', KEYS[1], ARGV[1])
  return redis.error_reply('insufficient funds')
end
return redis.call('INCRBY', KEYS[2], ARGV[1])`

func redisServer(b *testing.B) (path, version string) {
	path, err := exec.LookPath("redis-server")
	if err != nil {
		b.Fatal("Redis is not installed: on Debian, apt-get install redis-server")
	}
	_, version, _ = strings.Cut(harness.Start(b, path, "--version").Succeeds(), "v=")
	version, _, _ = strings.Cut(version, " ")
	return path, version
}

// runRedis is a script for each transfer, on a new server that syncs before it answers. The client pipelines what is
// waiting. With a batch above 1, each worker hands over so many at once.
func runRedis(b *testing.B, path string, load bench.Load, batch int) *bench.Result {
	ctx, port := b.Context(), harness.Port(b)
	server := harness.Start(b, path, "--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--dir", b.TempDir(),
		"--appendonly", "yes", "--appendfsync", "always", "--save", "")
	defer server.Kill()
	server.Stdout.Await(b, "Ready to accept connections")
	options := rueidis.ClientOption{InitAddress: []string{harness.Address(port)}, ForceSingleClient: true, DisableCache: true}
	if load.Clients > 1 {
		// Four connections, since Redis reads only so much from each between two syncs. Without the delay the client spins.
		options.PipelineMultiplex, options.AlwaysPipelining, options.MaxFlushDelay = 2, true, 20*time.Microsecond
	}
	c, err := rueidis.NewClient(options)
	check(b, err)
	defer c.Close()
	keys, fill := make([]string, load.Accounts), c.B().Mset().KeyValue()
	for i := range keys {
		keys[i] = "wallet/" + strconv.Itoa(i)
		fill = fill.KeyValue(keys[i], strconv.Itoa(bench.Opening))
	}
	check(b, c.Do(ctx, fill.Build()).Error())
	script, err := c.Do(ctx, c.B().ScriptLoad().Script(redisTransfer).Build()).ToString()
	check(b, err)
	transfer := func(job bench.Job) rueidis.Completed {
		return c.B().Evalsha().Sha1(script).Numkeys(2).Key(keys[job.From], keys[job.To]).Arg(strconv.FormatInt(job.Amount, 10)).Build()
	}
	result, err := bench.RunBatches(ctx, load, shards, batch, func(ctx context.Context, jobs []bench.Job, _ []bench.Ending) (err error) {
		if len(jobs) == 1 {
			return c.Do(ctx, transfer(jobs[0])).Error()
		}
		calls := make(rueidis.Commands, len(jobs))
		for i, job := range jobs {
			calls[i] = transfer(job)
		}
		for _, reply := range c.DoMulti(ctx, calls...) {
			err = errors.Join(err, reply.Error())
		}
		return err
	}, func(bench.Period) {})
	check(b, err)
	balances, err := c.Do(ctx, c.B().Mget().Key(keys...).Build()).AsIntSlice()
	check(b, err)
	for account := range keys {
		check(b, audit(result, account, balances[account]))
	}
	return result
}
