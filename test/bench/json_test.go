package bench

import (
	"bytes"
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

// BenchmarkJSON sends the same transfers to coord.any.run in both of its languages, turn about, to one server.
func BenchmarkJSON(b *testing.B) {
	const pairs = 7
	languages := [2]struct{ request, committed string }{
		{"BEGIN\nWITHDRAW %[1]s %[3]d\nCREDIT %[2]s %[3]d\nCOMMIT", "COMMIT OK"},
		{`{"ops":[{"op":"withdraw","key":"%[1]s","amount":%[3]d},{"op":"credit","key":"%[2]s","amount":%[3]d}]}`, `"outcome":"committed"`},
	}
	rows := [][]string{{"In flight", "Transfers/s in plain text", "In JSON", "Of the plain-text rate", "80%"}}
	for _, clients := range []int{1, 64, 1024} {
		w := harness.OpenWallets(b, wallets)
		var rates [2][]float64
		var ratios []float64
		for pair := range pairs {
			for _, i := range [2]int{pair % 2, 1 - pair%2} {
				rates[i] = append(rates[i], w.Drive(load(clients, wallets, 2*time.Second), func(ctx context.Context, job bench.Job) error {
					from, to := uniform(job)
					reply, err := w.Conn.RequestWithContext(ctx, "coord.any.run", fmt.Appendf(nil, languages[i].request, from, to, job.Amount))
					if err == nil && !bytes.Contains(reply.Data, []byte(languages[i].committed)) {
						err = fmt.Errorf("the reply is %s", reply.Data)
					}
					return err
				}).CommitsPerSecond)
			}
			ratios = append(ratios, rates[1][pair]/rates[0][pair])
		}
		w.Close()
		ratio := harness.Median(ratios)
		rows = append(rows, []string{
			thousands(float64(clients)), thousands(harness.Median(rates[0])), thousands(harness.Median(rates[1])), percent(ratio), met(ratio >= 0.8),
		})
	}
	harness.Publish(b, "json", harness.Table(rows...))
}
