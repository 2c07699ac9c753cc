package peers

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

// figures is the runs of each trial.
type figures struct {
	trials []trial
	runs   map[trial][]*bench.Result
}

func (f figures) median(t trial, of func(*bench.Result) float64) float64 {
	var values []float64
	for _, r := range f.runs[t] {
		values = append(values, of(r))
	}
	return harness.Median(values)
}

func rateOf(r *bench.Result) float64 { return r.CommitsPerSecond }

// rate is that with 64 in flight.
func (f figures) rate(system string, accounts int) float64 {
	return f.median(trial{system, accounts, 64}, rateOf)
}

// peak returns the best trial of any of the systems.
func (f figures) peak(systems ...string) trial {
	theirs := slices.DeleteFunc(slices.Clone(f.trials), func(t trial) bool { return !slices.Contains(systems, t.system) || t.accounts != uniform })
	return slices.MaxFunc(theirs, func(a, b trial) int { return cmp.Compare(f.median(a, rateOf), f.median(b, rateOf)) })
}

func (f figures) best(systems ...string) float64 { return f.median(f.peak(systems...), rateOf) }

func (f figures) latency(t trial) float64 {
	return f.median(t, func(r *bench.Result) float64 { return r.Latency.P50 })
}

func (f figures) ratios() string {
	one64, five64, gathered64 := f.rate(oneBranch, uniform), f.rate(whole, uniform), f.rate(gathered, uniform)
	alone := func(system string) float64 { return f.latency(trial{system, uniform, 1}) }
	rows := [][]string{{"txbus", "Load", "Against", "Times as fast"}}
	for _, r := range []struct {
		ours, load, against string
		ratio               float64
	}{
		{"One branch", "Each at its best", redis, f.best(oneBranch) / f.best(redis)},
		{"", "", gathered, f.best(oneBranch) / f.best(gathered)},
		{"", "", ceiling, f.best(oneBranch) / f.best(ceiling)},
		{"", "64 in flight", gathered, one64 / gathered64},
		{"", "", redis, one64 / f.rate(redis, uniform)},
		{"Five branches", "Each at its best", redis, f.best(whole) / f.best(redis)},
		{"", "", gathered, f.best(whole) / f.best(gathered)},
		{"", "", "The better JetStream batch", f.best(whole) / f.best(jetStream, jetStream3)},
		{"", "64 in flight", gathered, five64 / gathered64},
		{"", "", twoPhase, five64 / f.rate(twoPhase, uniform)},
		{"", "The same on 10 accounts", "Its own rate on 10,000", f.rate(whole, hot) / five64},
		{"", "One client's median latency", twoPhase, alone(twoPhase) / alone(whole)},
		{"", "", appends, alone(appends) / alone(whole)},
		{"The batch call", "Each at its best", redis, f.best(batched) / f.best(redis, redisBatch)},
		{"", "64 in flight, in one call", gathered, f.rate(batched, uniform) / gathered64},
		{"With an idempotency key", "Each at its best", "Its own rate without", f.best(keyed) / f.best(whole)},
		{"Interactive", "64 in flight", twoPhase, f.rate(interactive, uniform) / f.rate(twoPhase, uniform)},
	} {
		rows = append(rows, []string{r.ours, r.load, r.against, fmt.Sprintf("%.2f", r.ratio)})
	}
	return harness.Table(rows...)
}

func (f figures) table() string {
	rows := [][]string{{"System", "Accounts", "In flight", "Transfers/s", "Slowest and fastest run", "p50 ms", "p99 ms"}}
	for _, t := range f.trials {
		runs := slices.SortedFunc(slices.Values(f.runs[t]), func(a, b *bench.Result) int { return cmp.Compare(rateOf(a), rateOf(b)) })
		rows = append(rows, []string{
			t.system, harness.Thousands(float64(t.accounts)), harness.Thousands(float64(t.clients)), harness.Thousands(f.median(t, rateOf)),
			harness.Thousands(rateOf(runs[0])) + " to " + harness.Thousands(rateOf(runs[len(runs)-1])),
			fmt.Sprintf("%.2f", f.latency(t)), fmt.Sprintf("%.2f", f.median(t, func(r *bench.Result) float64 { return r.Latency.P99 })),
		})
	}
	return harness.Table(rows...)
}

// headlined is the systems of the README and the chart.
var headlined = []string{oneBranch, whole, batched, redis, redisBatch, gathered, onePostgres, twoPhase}

func (f figures) headline() string {
	rows := [][]string{{"Transfers a second", "At its best", "With so many in flight", "With 64 in flight", "One client's median latency"}}
	for _, system := range headlined {
		row := []string{system, harness.Thousands(f.best(system)), harness.Thousands(float64(f.peak(system).clients)), "", ""}
		if f.runs[trial{system, uniform, 64}] != nil {
			row[3] = harness.Thousands(f.rate(system, uniform))
		}
		if alone := (trial{system, uniform, 1}); f.runs[alone] != nil {
			row[4] = fmt.Sprintf("%.2f ms", f.latency(alone))
		}
		rows = append(rows, row)
	}
	return harness.Table(rows...)
}

func (f figures) chart() string {
	var b strings.Builder
	y := 10
	group := func(title string, rate func(string) float64, names ...string) {
		y += 28
		fmt.Fprintf(&b, `<text x="16" y="%d" font-weight="bold">%s</text>`+"\n", y, title)
		for _, name := range names {
			y += 22
			width, colour := 420*rate(name)/f.best(headlined...), map[bool]string{true: "#1f6feb", false: "#8b949e"}[strings.HasPrefix(name, "txbus")]
			fmt.Fprintf(&b, `<text x="190" y="%d" text-anchor="end">%s</text><rect x="200" y="%d" width="%.0f" height="16" fill="%s"/><text x="%.0f" y="%d">%s</text>`+"\n",
				y, name, y-13, width, colour, width+206, y, harness.Thousands(rate(name)))
		}
	}
	group("Durable transfers a second, each at its best concurrency", func(s string) float64 { return f.best(s) }, headlined...)
	group("64 in flight", func(s string) float64 { return f.rate(s, uniform) }, oneBranch, whole, interactive, redis, gathered, onePostgres, twoPhase)
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="690" height="%d" font-family="sans-serif" font-size="13">`+"\n"+
		`<rect width="100%%" height="100%%" fill="white"/>`+"\n%s</svg>\n", y+20, &b)
}
