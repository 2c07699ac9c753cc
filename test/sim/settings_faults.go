package sim

// faultPlan is which faults a seed may have, and how often. The first line of a trace prints its fields.
type faultPlan struct {
	calm    bool // no fault at all
	oneLink bool // none but a partition between two hosts, which lasts until the cluster has shown that it works around it
	deploy  bool // none but a rolling restart
	splits  bool // the first fault is a partition that gives branches two owners

	strikes int     // how many faults to inject, besides those of single messages and requests
	chance  float64 // that a message or an append sets off one of those

	loss, repeat, delay  float64 // the chances for each message
	logTimeout, logStale float64 // the chances for each request to JetStream
	strays               float64 // the chance that another publisher's message comes to a log, about when an append does
	dawdle, cancel       float64 // the chances that a client takes long over its next step, and that it gives a transaction up
	standbys             float64 // the chance that a durable branch has one

	amnesia         bool // branches in memory may restart, and so lose their state
	logLoss, forget bool // logs may be lost, and an operator may forget a branch
	// jetStreamSteps has JetStream's clock jump, and not the hosts'. Idempotency keys outlive either, but nothing is promised of both.
	jetStreamSteps bool
}

func drawFaultPlan(w *World) faultPlan {
	plan := faultPlan{cancel: pick(w, 0, 0, 0.15), standbys: 0.4, chance: pick(w, 0.02, 0.05, 0.2)}
	switch n := w.Rand.IntN(100); {
	case n < 10:
		plan.calm = true
	case n < 16:
		plan.oneLink, plan.strikes, plan.standbys = true, 1, 0
	case n >= 92:
		plan.deploy, plan.strikes, plan.standbys = true, pick(w, 2, 4, 8), 1
	default:
		plan.strikes = pick(w, 0, 1, 2, 2, 3, 3, 5)
		plan.loss, plan.repeat, plan.delay = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.03, 0.2), pick(w, 0, 0.03, 0.15)
		plan.logTimeout, plan.logStale = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.5)
		plan.dawdle = pick(w, 0, 0.02, 0.1)
		plan.amnesia, plan.logLoss, plan.forget = w.Chance(0.25), w.Chance(0.15), w.Chance(0.06)
		plan.jetStreamSteps, plan.strays = w.Chance(0.2), pick(w, 0, 0, 0.03, 0.25)
		if n < 24 {
			plan.splits, plan.standbys = true, 1
			plan.strikes++
		}
	}
	return plan
}

// gentle reports whether nothing is lost or slow, except between two hosts.
func (p *faultPlan) gentle() bool { return p.calm || p.oneLink || p.deploy }

func (p *faultPlan) mayLoseState() bool { return p.amnesia || p.logLoss || p.forget }
