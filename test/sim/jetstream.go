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

// foreignPrefix starts the name of a stream in another JetStream, which the register does not list.
const foreignPrefix = "~"

var (
	errLogTimeout = errors.New("the log timed out")
	errLogGone    = errors.New("its log is gone")
	errForgotten  = errors.New("its log has been given up with txbus forget")
)

// JetStream is the fake one. It has a log for each branch, which takes conditional appends; the register, in which each log has an
// entry with its identity; and the two streams that all branches share.
type JetStream struct {
	// Timeout is the chance that a request times out. It may have been carried out, or be so later.
	Timeout float64
	// Stale is the chance that a read sees the stream as it was a few entries ago.
	Stale float64
	// Mirror is the chance that a read which does not insist on the stream's leader is answered by a mirror with another history.
	Mirror float64
	// DropsAbove is the size above which appends get lost on the way, or zero.
	DropsAbove int
	// OnAppend is told of each append as it is asked for. It may be nil.
	OnAppend func(*Process)
	// OnRead is told of each read as it is asked for. It may be nil.
	OnRead func(*Process, *node.LogRequest)
	// Slow is added to the time that a request takes.
	Slow time.Duration
	// Skew is how far JetStream's clock is off.
	Skew time.Duration
	// Limits are those of every log, and Refused counts the appends that they have turned away.
	Limits  Limits
	Refused int
	// ChecksLogIdentity keeps a former log's owner from appending to a new log that happens to be as long as its own. The real
	// JetStream compares only lengths, so the guarantees leave that case out.
	ChecksLogIdentity bool
	// Hazard is what a log's info gives as the reason why appends could be lost.
	Hazard string
	// Shared is the streams of events and of changes, by node.Stream.
	Shared [2]SharedStream

	world     *World
	logs      map[string]*logStream
	forgotten []bus.FencingToken       // the register's tombstones
	appended  map[string]time.Duration // when each branch last had an append stored
	outages   map[*Host]time.Duration  // until when a host cannot reach JetStream
	lastLate  time.Duration            // when the last request that has timed out is carried out
}

func (js *JetStream) log(branch string) *logStream {
	if js.logs[branch] == nil {
		js.logs[branch] = &logStream{}
	}
	return js.logs[branch]
}

// Log returns the entries of a branch's stream.
func (js *JetStream) Log(branch string) []node.LogEntry {
	s := js.log(branch)
	entries := make([]node.LogEntry, len(s.entries))
	for i, data := range s.entries {
		entries[i] = node.LogEntry{Seq: s.trimmed + uint64(i) + 1, Data: data}
	}
	return entries
}

// Wipe deletes a branch's stream and its entry in the register. Requests on their way do not reach the next stream.
func (js *JetStream) Wipe(branch string) { js.logs[branch] = &logStream{former: js.log(branch)} }

// LoseEnd drops up to so many of a stream's last entries. It purges its entry in the register too, as an operator does to go
// on with what is left.
func (js *JetStream) LoseEnd(branch string, count uint64) {
	js.logs[branch] = js.log(branch).without(count)
}

// Save copies a branch's stream, and returns a function that puts the copy in its place.
func (js *JetStream) Save(branch string) (restore func()) {
	saved := *js.log(branch)
	saved.entries, saved.rejected = slices.Clone(saved.entries), nil
	return func() { js.logs[branch] = &saved }
}

// Corrupt picks an entry of a branch's log. It flips a bit of it, or empties it, or drops all the entries before it.
func (js *JetStream) Corrupt(branch string) {
	s, random := js.log(branch), js.world.Rand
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
func (js *JetStream) LoseStart(branch string) { js.log(branch).trim(1) }

// Forget leaves a tombstone for a branch's log, if it has one, and returns the fencing token that `txbus forget` announces.
func (js *JetStream) Forget(branch string) bus.FencingToken {
	gone := bus.FencingToken{Branch: branch, Log: js.log(branch).identity}
	if gone.Log == 0 {
		return bus.FencingToken{Branch: branch, Epoch: node.FirstMemoryEpoch}
	}
	js.forgotten = append(slices.Clip(js.forgotten), gone)
	return gone
}

// Outage keeps a host from its log for a while.
func (js *JetStream) Outage(host *Host, length time.Duration) {
	if js.outages == nil {
		js.outages = map[*Host]time.Duration{}
	}
	js.outages[host] = js.world.now + length
}

// Heal ends the faults that pass, but for requests on their way. Mirror, DropsAbove and Limits stay.
func (js *JetStream) Heal() {
	js.Timeout, js.Stale = 0, 0
	js.Hazard = ""
	js.OnAppend = nil
	js.outages = nil
	for i := range js.Shared {
		s := &js.Shared[i]
		s.FullUntil, s.MuteUntil, s.LagUntil, s.LagAfterPut = 0, 0, 0, 0
	}
}

func (js *JetStream) now() time.Duration { return js.world.now + js.Skew }

// requestLog is Env.Log.
func (js *JetStream) requestLog(p *Process, branch string, r node.LogRequest) {
	w, s := js.world, js.log(branch)
	answer := func(result node.LogResult) {
		result.ID = r.ID
		p.Do(func() { p.Machine.(node.Branch).LogDone(p.Now(), result) })
	}
	if len(r.Data) > w.MaxPayload {
		w.Failf("%s appends %d bytes, and max_payload is %d", p.Name, len(r.Data), w.MaxPayload)
	}
	if r.Op == node.LogRead && js.OnRead != nil {
		js.OnRead(p, &r)
	}
	if r.Op == node.LogAppend && js.OnAppend != nil {
		js.OnAppend(p)
	}
	switch lost := w.now < js.outages[p.Host] || js.DropsAbove > 0 && len(r.Data) > js.DropsAbove; {
	case p.dead:
	case lost || w.Chance(js.Timeout):
		w.After(w.Between(logTimeout/100, logTimeout), func() { answer(node.LogResult{Err: errLogTimeout, Unanswered: true}) })
		if !lost && w.Chance(0.7) {
			late := w.Between(0, 4*logTimeout>>(4*w.Rand.IntN(3)))
			js.lastLate = max(js.lastLate, w.now+late)
			w.After(late, func() { js.perform(branch, s, &r, true) })
		} else if r.Op == node.LogAppend {
			s.reject(&r)
		}
	default:
		w.After(js.Slow+w.Between(latency, 8*latency), func() {
			result := js.perform(branch, s, &r, false)
			w.After(w.Between(latency, 4*latency), func() { answer(result) })
		})
	}
}

// perform carries a request out. A trim that has timed out may be done in part.
func (js *JetStream) perform(branch string, s *logStream, r *node.LogRequest, timedOut bool) (result node.LogResult) {
	switch r.Op {
	case node.LogAppend:
		if js.ChecksLogIdentity && s.used && r.Log != s.identity {
			return node.LogResult{Conflict: true}
		}
		result = s.append(r, js.Limits, js.now())
		if result.Err != nil {
			js.Refused++
		} else if !result.Conflict {
			js.appended[branch] = js.world.now
		}
	case node.LogTrim:
		count := min(max(r.Seq, s.trimmed+1)-s.trimmed-1, uint64(len(s.entries)))
		if timedOut {
			count = js.world.Rand.Uint64N(count + 1)
		}
		if count > 0 {
			s.checkpointEnd = s.last()
		}
		s.trim(count)
	case node.LogRead:
		result = js.read(s, r)
	case node.LogOpen:
		result = js.open(branch, s, r.Existing)
	case node.LogDescribe:
		result = js.logInfo(branch, s)
	}
	return result
}

func (js *JetStream) open(branch string, s *logStream, existing bool) node.LogResult {
	switch {
	case s.identity != 0:
	case existing && s.last() == 0:
		return node.LogResult{Err: errLogGone, Fatal: true}
	default:
		s.identity = js.world.Rand.Uint64() | 1
	}
	return js.logInfo(branch, s)
}

func (js *JetStream) isForgotten(branch string, s *logStream) bool {
	return slices.Contains(js.forgotten, bus.FencingToken{Branch: branch, Log: s.identity})
}

func (js *JetStream) logInfo(branch string, s *logStream) node.LogResult {
	switch {
	case js.isForgotten(branch, s) && !s.strayInRegister:
		return node.LogResult{Err: errForgotten, Fatal: true}
	case s.missing():
		return node.LogResult{Err: errLogGone, Fatal: true}
	}
	info := &node.LogInfo{
		Log: s.identity, Unconfirmed: !s.used, Reached: s.reached, Hazard: js.Hazard, Roster: js.roster(),
		Capacity: js.Limits.Bytes, MaxEntries: js.Limits.Entries, MaxEntryBytes: js.Limits.EntryBytes,
	}
	if s.last() > 0 && js.world.Chance(js.Stale/4) && s.used {
		info.Log = 0 // its entry in the register has just been purged, and its owner will write it again
	}
	if s.strayInRegister {
		info.Log, info.Reached, info.StrayInRegister = 0, 0, true
	}
	return node.LogResult{First: s.trimmed + 1, Last: s.last(), Info: info}
}

// roster returns what the register says.
func (js *JetStream) roster() node.Roster {
	r := node.Roster{Forgotten: js.forgotten}
	for _, name := range slices.Sorted(maps.Keys(js.logs)) {
		if s := js.logs[name]; s.identity != 0 && !strings.HasPrefix(name, foreignPrefix) && !js.isForgotten(name, s) {
			r.Members = append(r.Members, name)
		}
	}
	return r
}
