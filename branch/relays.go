package branch

import (
	"cmp"

	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// cacheBytes is how much of its latest changes a durable branch keeps, so that watchers who keep up cost JetStream nothing.
var cacheBytes = threshold.New("feed.cacheBytes", 1<<20, 0, 800)

// memoryBytes is how much of them a branch in memory keeps, unless Config.HistoryMaxBytes says.
var memoryBytes = threshold.New("feed.memoryBytes", 64<<20, 1500)

// backlogShare divides a limited log's room, to give the most that each backlog may take.
const backlogShare = 16

func (p *participant) resetRelays() {
	branch := &relay.Branch{
		Owner: (*owner)(p), Name: p.cfg.Name, Subjects: p.subjects, Durable: p.cfg.Durable, Port: p.port, Logger: p.env.Logger,
		Thresholds: p.env.Thresholds,
	}
	keep := feed.Config{Age: p.cfg.History, TailBytes: int64(p.env.Thresholds.Of(cacheBytes))}
	if !p.cfg.Durable {
		keep.TailBytes = cmp.Or(p.cfg.HistoryMaxBytes, int64(p.env.Thresholds.Of(memoryBytes)))
	}
	p.outbox, p.feed = outbox.New(branch, p.turnGiver), feed.New(branch, keep, p.exec)
	p.asked = map[uint64]func(*node.StreamResult){}
}

// backlogLimit is for the events, and for the changes. Both are part of each checkpoint.
func (p *participant) backlogLimit() int64 {
	if room := p.info.Capacity; room > 0 {
		return min(p.cfg.MaxBacklog, room/backlogShare)
	}
	return p.cfg.MaxBacklog
}

// owner is a participant as a relay.Owner.
type owner participant

func (o *owner) Now() node.Now            { return o.now }
func (o *owner) Write(rec *record.Record) { (*participant)(o).write(rec) }
func (o *owner) Sync(done func())         { o.log.Sync(done) }
func (o *owner) Eventually(done func())   { o.log.Eventually(o.now, done) }
func (o *owner) MessageBytes() int        { return o.messageBytes() }

func (o *owner) Ask(request node.StreamRequest, done func(*node.StreamResult)) {
	o.lastAsked++
	request.ID = o.lastAsked
	o.asked[request.ID] = done
	o.env.Stream(request)
}
