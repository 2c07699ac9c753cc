package sim

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const logTimeout = 1500 * time.Millisecond

// elsewhere starts the name of a stream in another JetStream, which the register does not list.
const elsewhere = "~"

var (
	errLogTimeout = errors.New("the log timed out")
	errLogGone    = errors.New("its log is gone")
	errForgotten  = errors.New("its log has been given up with txbus forget")
)

// Disk is the fake JetStream: a stream for each branch, with conditional appends, and the register.
type Disk struct {
	// Timeout is the chance that a request times out. It may have been carried out, or be so later.
	Timeout float64
	// Stale is the chance that a read sees the stream as it was a few entries ago.
	Stale float64
	// Mirror is the chance that a read which need not be sure is answered from another history.
	Mirror float64
	// DropsAbove is the size above which appends get lost on the way, or zero.
	DropsAbove int
	// OnAppend is told of each append as it is asked for. It may be nil.
	OnAppend func(*Process)
	// OnRead is told of each read as it is asked for. It may be nil.
	OnRead func(*Process, *node.LogRequest)
	// Slow is added to the time that an append takes.
	Slow time.Duration
	// Skew is how far JetStream's clock is off.
	Skew time.Duration
	// Limits are those of every stream, and Refused counts the appends that they have turned away.
	Limits  Limits
	Refused int
	// ChecksLogIdentity keeps a former log's owner from appending to a new log that happens to be as long as its own. JetStream
	// cannot, so the guarantees leave that case out.
	ChecksLogIdentity bool
	// Hazard is what a look gives as the reason why appends could be lost.
	Hazard string
	// Shared is the streams of events and of changes, by node.Stream.
	Shared [2]Shared

	world     *World
	streams   map[string]*stream
	forgotten []bus.FencingToken
	appended  map[string]time.Duration // when each branch last had an append stored
	outages   map[*Host]time.Duration  // until when a host cannot reach its log
	lastLate  time.Duration            // when the last request that has timed out is carried out
}

func (d *Disk) stream(branch string) *stream {
	if d.streams[branch] == nil {
		d.streams[branch] = &stream{}
	}
	return d.streams[branch]
}

// Log returns the entries of a branch's stream.
func (d *Disk) Log(branch string) []node.LogEntry {
	s := d.stream(branch)
	entries := make([]node.LogEntry, len(s.entries))
	for i, data := range s.entries {
		entries[i] = node.LogEntry{Seq: s.trimmed + uint64(i) + 1, Data: data}
	}
	return entries
}

// Wipe deletes a branch's stream and purges its note. Requests on their way do not reach the next stream.
func (d *Disk) Wipe(branch string) { d.streams[branch] = &stream{former: d.stream(branch)} }

// LoseEnd drops up to so many of a stream's last entries and purges its note, as an operator does to go on with what
// is left.
func (d *Disk) LoseEnd(branch string, count uint64) {
	d.streams[branch] = d.stream(branch).without(count)
}

// Save copies a branch's stream, and returns a function that puts the copy in its place.
func (d *Disk) Save(branch string) (restore func()) {
	saved := *d.stream(branch)
	saved.entries, saved.rivals = slices.Clone(saved.entries), nil
	return func() { d.streams[branch] = &saved }
}

// Damage spoils a branch's log: a bit of one entry, or all of it, or all the entries before it.
func (d *Disk) Damage(branch string) {
	s, random := d.stream(branch), d.world.Rand
	at := random.IntN(len(s.entries))
	switch how := random.IntN(3); {
	case how == 0 && len(s.entries[at]) > 0: // a stray may be empty
		s.entries[at] = slices.Clone(s.entries[at])
		s.entries[at][random.IntN(len(s.entries[at]))] ^= 1 << random.IntN(8)
	case how == 1:
		s.entries[at] = nil
	default:
		s.trim(uint64(at))
	}
}

// LoseStart drops a stream's first entry behind its owner's back.
func (d *Disk) LoseStart(branch string) { d.stream(branch).trim(1) }

// Forget marks a branch's log in the register, if it has one, and returns the pin that `txbus forget` announces.
func (d *Disk) Forget(branch string) bus.FencingToken {
	gone := bus.FencingToken{Branch: branch, Log: d.stream(branch).log}
	if gone.Log == 0 {
		return bus.FencingToken{Branch: branch, Epoch: node.FirstMemoryEpoch}
	}
	d.forgotten = append(slices.Clip(d.forgotten), gone)
	return gone
}

// Outage keeps a host from its log for a while.
func (d *Disk) Outage(host *Host, length time.Duration) {
	if d.outages == nil {
		d.outages = map[*Host]time.Duration{}
	}
	d.outages[host] = d.world.now + length
}

// Heal ends the faults that pass, but for requests on their way. A mirror, a narrow link and the limits stay.
func (d *Disk) Heal() {
	d.Timeout, d.Stale = 0, 0
	d.Hazard = ""
	d.OnAppend = nil
	d.outages = nil
	for i := range d.Shared {
		s := &d.Shared[i]
		s.FullUntil, s.MuteUntil, s.BehindUntil, s.Deaf = 0, 0, 0, 0
	}
}

func (d *Disk) now() time.Duration { return d.world.now + d.Skew }

func (d *Disk) submit(p *Process, branch string, r node.LogRequest) {
	w, s := d.world, d.stream(branch)
	answer := func(result node.LogResult) {
		result.ID = r.ID
		p.Do(func() { p.Machine.(node.Branch).LogDone(p.Now(), result) })
	}
	if len(r.Data) > w.MaxPayload {
		w.Failf("%s appends %d bytes, and max_payload is %d", p.Name, len(r.Data), w.MaxPayload)
	}
	if r.Op == node.LogRead && d.OnRead != nil {
		d.OnRead(p, &r)
	}
	if r.Op == node.LogAppend && d.OnAppend != nil {
		d.OnAppend(p)
	}
	switch lost := w.now < d.outages[p.Host] || d.DropsAbove > 0 && len(r.Data) > d.DropsAbove; {
	case p.dead:
	case lost || w.Chance(d.Timeout):
		w.After(w.Between(logTimeout/100, logTimeout), func() { answer(node.LogResult{Err: errLogTimeout, Unanswered: true}) })
		if !lost && w.Chance(0.7) {
			late := w.Between(0, 4*logTimeout>>(4*w.Rand.IntN(3)))
			d.lastLate = max(d.lastLate, w.now+late)
			w.After(late, func() { d.perform(branch, s, &r, true) })
		} else if r.Op == node.LogAppend {
			s.passOver(&r)
		}
	default:
		w.After(d.Slow+w.Between(latency, 8*latency), func() {
			result := d.perform(branch, s, &r, false)
			w.After(w.Between(latency, 4*latency), func() { answer(result) })
		})
	}
}

func (d *Disk) perform(branch string, s *stream, r *node.LogRequest, troubled bool) (result node.LogResult) {
	switch r.Op {
	case node.LogAppend:
		if d.ChecksLogIdentity && s.claimed && r.Log != s.log {
			return node.LogResult{Conflict: true}
		}
		result = s.append(r, d.Limits, d.now())
		if result.Err != nil {
			d.Refused++
		} else if !result.Conflict {
			d.appended[branch] = d.world.now
		}
	case node.LogTrim:
		count := min(max(r.Seq, s.trimmed+1)-s.trimmed-1, uint64(len(s.entries)))
		if troubled {
			count = d.world.Rand.Uint64N(count + 1) // it is interrupted
		}
		if count > 0 {
			s.based = s.last()
		}
		s.trim(count)
	case node.LogRead:
		result = d.read(s, r)
	case node.LogOpen:
		result = d.open(branch, s, r.Existing)
	case node.LogLook:
		result = d.look(branch, s)
	}
	return result
}

func (d *Disk) open(branch string, s *stream, existing bool) node.LogResult {
	switch {
	case s.log != 0:
	case existing && s.last() == 0:
		return node.LogResult{Err: errLogGone, Fatal: true}
	default:
		s.log = d.world.Rand.Uint64() | 1
	}
	return d.look(branch, s)
}

func (d *Disk) isForgotten(branch string, s *stream) bool {
	return slices.Contains(d.forgotten, bus.FencingToken{Branch: branch, Log: s.log})
}

func (d *Disk) look(branch string, s *stream) node.LogResult {
	switch {
	case d.isForgotten(branch, s) && !s.strayNote:
		return node.LogResult{Err: errForgotten, Fatal: true}
	case s.missing():
		return node.LogResult{Err: errLogGone, Fatal: true}
	}
	info := &node.LogInfo{
		Log: s.log, Unclaimed: !s.claimed, Reached: s.reached, Hazard: d.Hazard, Roster: d.roster(),
		Capacity: d.Limits.Bytes, MaxEntries: d.Limits.Entries, MaxEntryBytes: d.Limits.EntryBytes,
	}
	if s.last() > 0 && d.world.Chance(d.Stale/4) && s.claimed {
		info.Log = 0 // its note has just been purged, and its owner will write it again
	}
	if s.strayNote {
		info.Log, info.Reached, info.StrayNote = 0, 0, true
	}
	return node.LogResult{First: s.trimmed + 1, Last: s.last(), Info: info}
}

// roster returns what the register says.
func (d *Disk) roster() node.Roster {
	r := node.Roster{Forgotten: d.forgotten}
	for _, name := range slices.Sorted(maps.Keys(d.streams)) {
		if s := d.streams[name]; s.log != 0 && !strings.HasPrefix(name, elsewhere) && !d.isForgotten(name, s) {
			r.Members = append(r.Members, name)
		}
	}
	return r
}
