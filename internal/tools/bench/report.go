package bench

import "fmt"

// Brief is a period on one line. With no commit it has no latency.
func (p *Period) Brief() string {
	latency := fmt.Sprintf("p50 %7.2f ms   p99 %7.2f ms", p.Latency.P50, p.Latency.P99)
	if p.Commits == 0 {
		latency = fmt.Sprintf("p50 %7s ms   p99 %7s ms", "-", "-")
	}
	return fmt.Sprintf("%9.0f commits/s   %s   %d retries, %d aborts", p.CommitsPerSecond, latency, p.Retries, p.Aborts)
}

// Summary is three lines on a run that has passed its audit.
func (r *Result) Summary() string {
	l := &r.Latency
	latency := fmt.Sprintf("latency in ms: p50 %.2f, p90 %.2f, p99 %.2f, p99.9 %.2f, max %.2f", l.P50, l.P90, l.P99, l.P999, l.Max)
	if r.Commits == 0 {
		latency = "latency unknown: nothing committed"
	}
	audit := fmt.Sprintf("all %d balances match what was acknowledged", r.Load.Accounts)
	if r.Unchecked > 0 {
		audit = fmt.Sprintf("%d of %d balances match what was acknowledged; the other %d had transfers of unknown outcome, and only their sum was checked",
			r.Load.Accounts-r.Unchecked, r.Load.Accounts, r.Unchecked)
	}
	return fmt.Sprintf("%.0f commits/s: %d commits, %d retries, %d aborts, %d unknown\n%s\n%s\n",
		r.CommitsPerSecond, r.Commits, r.Retries, r.Aborts, r.Unknown, latency, audit)
}
