package bench

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

const (
	textTransfer = "BEGIN\nWITHDRAW %[1]s %[3]d\nCREDIT %[2]s %[3]d\nCOMMIT"
	jsonTransfer = `{"ops":[{"op":"withdraw","key":"%[1]s","amount":%[3]d},{"op":"credit","key":"%[2]s","amount":%[3]d}]}`
)

// language is a way to ask coord.any.run for transfers.
type language struct {
	transfer, committed string
	batch               int // how many transfers a request has
}

// request spells the job's transfer. A batch has more of the same, between other accounts.
func (l *language) request(job bench.Job) []byte {
	if l.batch == 1 {
		from, to := uniform(job)
		return fmt.Appendf(nil, l.transfer, from, to, job.Amount)
	}
	transfers := make([][]byte, l.batch)
	for i := range transfers {
		shift := rand.IntN(wallets)
		transfers[i] = fmt.Appendf(nil, l.transfer, harness.Wallet((job.From+shift)%wallets), harness.Wallet((job.To+shift)%wallets), job.Amount)
	}
	return fmt.Appendf(nil, `{"each":[%s]}`, bytes.Join(transfers, []byte(",")))
}

// rate returns the transfers a second, with so many in flight.
func (l *language) rate(w *harness.Wallets, inFlight int) float64 {
	result := w.Drive(load(inFlight/l.batch, wallets, 2*time.Second), func(ctx context.Context, job bench.Job) error {
		reply, err := w.Conn.RequestWithContext(ctx, "coord.any.run", l.request(job))
		if err == nil && bytes.Count(reply.Data, []byte(l.committed)) != l.batch {
			err = fmt.Errorf("the reply is %s", reply.Data)
		}
		return err
	})
	return result.CommitsPerSecond * float64(l.batch)
}

// BenchmarkJSON sends the same transfers to coord.any.run in both of its languages, turn about, to one server.
func BenchmarkJSON(b *testing.B) {
	const pairs = 7
	rows := [][]string{{"In flight", "Transfers/s in plain text", "In JSON", "Of the plain-text rate"}}
	for _, c := range []struct{ inFlight, batch int }{{1, 1}, {64, 1}, {1024, 1}, {1024, 128}} {
		languages := [2]language{{textTransfer, "COMMIT OK", 1}, {jsonTransfer, `"outcome":"committed"`, c.batch}}
		w := harness.OpenWallets(b, wallets)
		var rates [2][]float64
		var ratios []float64
		for pair := range pairs {
			for _, i := range [2]int{pair % 2, 1 - pair%2} {
				rates[i] = append(rates[i], languages[i].rate(w, c.inFlight))
			}
			ratios = append(ratios, rates[1][pair]/rates[0][pair])
		}
		w.Close()
		label := thousands(float64(c.inFlight))
		if c.batch > 1 {
			label += fmt.Sprintf(", JSON in batches of %d", c.batch)
		}
		ratio := harness.Median(ratios)
		rows = append(rows, []string{label, thousands(harness.Median(rates[0])), thousands(harness.Median(rates[1])), percent(ratio)})
	}
	harness.Publish(b, "json", harness.Table(rows...))
}
