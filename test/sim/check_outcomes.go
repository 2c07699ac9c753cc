package sim

import (
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

// form is how a client runs a transaction.
type form uint8

const (
	stepwise   form = iota // a request at a time, through a coordinator
	asWhole                // in one request
	atBranches             // in plain text to the branches, with the client as its coordinator
)

// judge checks each transaction as it ends: the seed's settings and faults must account for any failure. The history's check
// could not tell, since an abort is always serializable.
type judge struct {
	*World
	settings     *settings
	streamFaults *streamFaults
}

func (j *judge) check(t *history.Txn, how form) {
	switch {
	case j.settings.faults.calm && t.State != bus.Unknown && t.LacksValues():
		j.Failf("values are missing without any fault: %s", t)
	case t.Failure == nil:
	case strings.Contains(t.Failure.Detail, node.SelfCheck):
		j.Failf("a branch has worked a transaction out wrongly: %s", t)
	default:
		j.checkFailure(t, how)
	}
}

func (j *judge) checkFailure(t *history.Txn, how form) {
	s, f := j.settings, t.Failure
	victim := f.Cause == bus.Wounded || f.Cause == bus.Deadlock
	noRoom := j.JetStream.Limits.Bytes > 0 && strings.Contains(f.Detail, "no room")
	switch {
	case f.Cause == bus.Deadlock && (s.policy != bus.Detect || s.workload.Ordered), f.Cause == bus.Wounded && s.policy == bus.Detect:
		j.Failf("a transaction was aborted without a deadlock: %s", t)
	case t.ReadOnly && victim:
		j.Failf("a snapshot has fought for a lock: %s", t)
	case t.ReadOnly && f.Cause == bus.SnapshotTooOld && s.snapshotAge == 0 && s.snapshotMemory == 0:
		j.Failf("a snapshot was dropped within its limits: %s", t)
	case t.ReadOnly && j.explainsSnapshotFailure(f):
	case victim && how == asWhole && t.State == bus.Aborted:
		j.Failf("a whole transaction was not retried: %s", t)
	case j.streamsExplain(f), j.thresholdsExplain(f):
	case f.Cause == bus.Invalid || f.Cause == bus.TooLarge || f.Cause == bus.StaleView:
		j.Failf("a valid transaction was refused: %s", t)
	case !noRoom && (f.Cause == bus.Unavailable || f.Cause == bus.UnknownBranch):
		j.checkUnavailable(t, how)
	}
}

// checkUnavailable checks a transaction that has not found a node. In a rolling restart no whole one may fail so, and a stepwise one
// must be told to try again.
func (j *judge) checkUnavailable(t *history.Txn, how form) {
	toldToRetry := t.State == bus.Aborted && t.Failure.Handover
	switch plan := &j.settings.faults; {
	case plan.calm:
		j.Failf("a transaction failed without any fault: %s", t)
	case plan.deploy && (how == asWhole || how == stepwise && !toldToRetry):
		j.Failf("a planned restart has failed a transaction: %s", t)
	}
}

// explainsSnapshotFailure reports whether a read-only transaction can fail so without any fault. It may meet a plain-text transaction
// that it cannot place before or after its instant, or its snapshot may be past a limit before it is complete.
func (j *judge) explainsSnapshotFailure(f *bus.Failure) bool {
	return strings.HasPrefix(f.Detail, "it is written by text") || strings.Contains(f.Detail, ": it is written by text") ||
		(j.settings.snapshotMemory > 0 || j.settings.shrunk("plaintext.maxDeferredBytes", "snapshot.maxSnapshots")) && f.Cause == bus.Unavailable
}

// streamsExplain reports whether a refusal follows from the seed's settings for events and changes.
func (j *judge) streamsExplain(f *bus.Failure) bool {
	limited := j.JetStream.Shared[node.Changes].MaxBytes > 0 || j.streamFaults.limitedEvents
	return f.Cause == bus.Invalid && j.settings.standbysLackHistory && strings.Contains(f.Detail, "keeps no history") ||
		f.Cause == bus.TooLarge && j.JetStream.Limits.Bytes > 0 && strings.Contains(f.Detail, "raise --max-bytes") ||
		f.Cause == bus.TooLarge && limited && strings.Contains(f.Detail, "leaves room")
}

// thresholdsExplain reports whether a request is too large only for a threshold that has been shrunk.
func (j *judge) thresholdsExplain(f *bus.Failure) bool {
	return f.Cause == bus.TooLarge && (j.settings.shrunk("feed.maxSkipped") && strings.Contains(f.Detail, "too many changes") ||
		j.settings.shrunk("limits.readBytes") && strings.Contains(f.Detail, limits.TooMuchRead))
}

// checkCalmSeed checks what must hold at the end of a seed without faults.
func (j *judge) checkCalmSeed(recording *recording, crashedAll bool) {
	partialCheckpoint := crashedAll && j.settings.shrunk("wal.chunkBytes") // see raiseFullLogs
	if j.JetStream.Refused > 0 && !partialCheckpoint {
		j.Failf("a log has run out of room without any fault")
	}
	for _, r := range recording.records {
		if r.client == nil && r.State == bus.Unknown {
			j.Failf("plain text has no outcome without any fault: %s", r.Txn)
		}
	}
}
