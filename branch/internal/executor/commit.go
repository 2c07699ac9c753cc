package executor

// Commit applies a write set that has passed Check. It reports whether that wrote, and whether it gave a key an expiry. Release
// must follow. Clock is the branch's, or Untimed.
func (e *Executor[O]) Commit(ws *WriteSet[O], clock int64) (wrote, timed bool) {
	cm := &e.committed
	cm.begin(clock)
	for _, a := range ws.keys {
		if !a.dirty {
			continue
		}
		wrote = true
		if a.record != nil {
			cm.commitRecord(a.record, clock)
			continue
		}
		if e.Observer != nil {
			before := cm.keyOf(&a.entry, a.request.Name)
			outcomes(a.request.Name, &before, new(a.after(before)), e.Observer)
		}
		var c Change
		a.describe(&c, cm.store)
		if c.Action == Add {
			cm.store.Add(a.slot, c.Amount, c.Held) // the slot saves a transfer the search for its account
		} else if cm.commit(&c, clock) {
			timed = true
		}
	}
	return wrote, timed
}

// Growth returns about how many bytes more the branch would keep after the write set's commit.
func (e *Executor[O]) Growth(ws *WriteSet[O]) (growth int) {
	for _, a := range ws.keys {
		growth += e.committed.growth(&a.entry, a.request.Name)
	}
	return growth
}

// Advance takes a reading of the branch's clock from after all the commits so far. Nothing expires by that alone: see Expire and
// ExpireIdempotencyKeys.
func (e *Executor[O]) Advance(clock int64) { e.committed.advance(clock) }
