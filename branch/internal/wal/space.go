package wal

// A log frees room only by writing a checkpoint, so it must never be too full for one. A checkpoint is no larger than the
// log that it stands for. A log with a limit therefore keeps to less than half of it. These are in percent.
const (
	checkpointAt = 25 // a checkpoint is due here, after growth of at least checkpointGap
	// checkpointGap keeps a state that is itself past checkpointAt from being written again and again.
	checkpointGap = 3
	nearlyFull    = 35
	// Past growthLimit no vote may add to the state. Others go on up to voteLimit, so that keys can be deleted.
	growthLimit, voteLimit = 42, 46
	// Expiries go on beyond that, so that votes can never leave them without room.
	expiryLimit = 49
)

// storeOverhead is about the most that JetStream stores with a message.
const storeOverhead = 160

// extent is how much a log holds. Sizes are those in JetStream.
type extent struct {
	base uint64 // the first entry that a replay needs, or zero for entry 1
	size int64  // from there on

	// As of the end of the last checkpoint.
	checkpointedSize int64
	checkpointedAt   uint64

	lastCheckpoint  int // the bytes of its records
	sinceCheckpoint int // the bytes appended since, and of the ordinary records among its parts
}

func (x *extent) grow(messages, bytes int) {
	x.size += int64(bytes + messages*storeOverhead)
	x.sinceCheckpoint += bytes
}

// checkpointed notes that a checkpoint has ended, in an entry that is stored.
func (x *extent) checkpointed(c *checkpoint, end uint64) {
	x.base, x.size = c.start, x.size-c.sizeBefore
	x.checkpointedSize, x.checkpointedAt = x.size, end
	x.lastCheckpoint, x.sinceCheckpoint = c.size, c.recordBytes
}

// space is how full a log is, against the limits of its stream.
type space struct {
	device *Device
	extent
	untrimmed int64 // what the stream still holds from before base, for a standby's sake

	capacity   int64 // these are as in node.LogInfo
	maxEntries uint64
}

// storedSize returns about how much room so many bytes of items take in the stream.
func (s *space) storedSize(bytes int) int64 {
	return int64(bytes + (bytes/s.device.bodyBytes()+1)*(headBytes+checksumBytes+storeOverhead))
}

func (s *space) share(percent int64) int64 { return s.capacity / 100 * percent }

// ample reports whether the log is so far from its limits that it can keep what it no longer needs.
func (s *space) ample() bool {
	return s.maxEntries == 0 && (s.capacity == 0 || s.untrimmed+s.size < s.share(checkpointAt))
}

// checkpointFits reports false if the last checkpoint would not fit again. To try would fill the log, and stop reads too.
func (s *space) checkpointFits() bool { return s.size+s.storedSize(s.lastCheckpoint) <= s.capacity }

// needsCheckpoint reports whether a limit calls for a checkpoint, in a log that ends at an entry.
func (s *space) needsCheckpoint(stored uint64) bool {
	bySize := s.capacity > 0 && s.size > s.share(checkpointAt) && s.size-s.checkpointedSize > s.share(checkpointGap) && s.checkpointFits()
	byCount := s.maxEntries > 0 && (stored-s.base)*100 > s.maxEntries*checkpointAt && (stored-s.checkpointedAt)*100 > s.maxEntries*checkpointGap
	return bySize || byCount
}
